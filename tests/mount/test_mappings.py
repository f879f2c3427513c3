"""Stores into shared mappings, which the kernel holds until it chooses to write them."""

import mmap
import os
import signal
from contextlib import suppress

from tests.cli.running import run_cli
from tests.mount.mounts import wait_until
from tests.mount.test_space import MIB, fill


def test_a_signal_keeps_every_scattered_store(mounted):
    # Closing fails, with the daemon gone.
    with suppress(OSError), open(mounted.path / "file", "w+b") as file:
        file.truncate(16 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[::8192] = b"x" * 2048
            mounted.kill(signal.SIGTERM)
    assert run_cli("cat", mounted.image, "file").stdout.count("x") == 2048


def test_a_file_that_may_be_mapped_does_not_pass_for_one_hole(mounted):
    path = mounted.path / "file"
    with open(path, "wb") as file:
        file.truncate(MIB)
    assert path.stat().st_blocks == 0
    with open(path, "r+b"):
        assert path.stat().st_blocks > 0
    wait_until(lambda: path.stat().st_blocks == 0)


def test_unmount_names_a_mapped_file_that_a_full_image_refused(tmp_path, mounts):
    run_cli("mkfs", tmp_path / "capped.img", "--size", "16M")
    root = mounts.mount(tmp_path / "capped.img").path
    (root / "mapped").write_bytes(os.urandom(4 * MIB))
    fill(root / "filler", 1)
    with open(root / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = os.urandom(4 * MIB)
    said = run_cli("unmount", root, code=None).stderr
    assert "/mapped" in said and "No space" in said and "filler" not in said
    assert "/mapped" in mounts.log_text()
