"""Stores into shared mappings, which the kernel holds until it chooses to write them."""

import mmap
import os
import signal
from contextlib import suppress

import pytest

from tests.cli.running import run_cli
from tests.mount.helpers import MIB, fill
from tests.mount.mounts import wait_until


@pytest.mark.both_ways
def test_a_signal_keeps_every_scattered_store(mounted):
    # Closing fails, with the daemon gone.
    with suppress(OSError), open(mounted.path / "file", "w+b") as file:
        file.truncate(16 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[::8192] = b"x" * 2048
            mounted.kill(signal.SIGTERM)
    assert run_cli("cat", mounted.image, "file").stdout.count("x") == 2048


@pytest.mark.both_ways
def test_a_file_that_may_be_mapped_does_not_pass_for_one_hole(mounted):
    path = mounted.path / "file"
    with open(path, "wb") as file:
        file.truncate(MIB)
    assert path.stat().st_blocks == 0
    with open(path, "r+b"):
        assert path.stat().st_blocks > 0
    wait_until(lambda: path.stat().st_blocks == 0)


def store_into_full_image(tmp_path, mounts, *, is_hole):
    run_cli("mkfs", tmp_path / "capped.img", "--size", "16M")
    mounted, stored = mounts.mount(tmp_path / "capped.img"), os.urandom(4 * MIB)
    with open(mounted.path / "mapped", "w+b", buffering=0) as file:
        file.truncate(4 * MIB) if is_hole else file.write(os.urandom(4 * MIB))
        fill(mounted.path / "filler", 1)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = stored
    return mounted, stored


@pytest.mark.both_ways
def test_unmount_names_a_mapped_file_that_a_full_image_refused(tmp_path, mounts, front):
    mounted, _ = store_into_full_image(tmp_path, mounts, is_hole=True)
    (mounted.path / "filler").unlink()
    said = run_cli("unmount", mounted.path, code=1 if front else 0).stderr
    assert "/mapped" in said and "No space" in said and "filler" not in said
    assert "/mapped" in mounts.log_text() and not mounted.is_mounted()


def test_a_full_image_takes_stores_that_replace_data(tmp_path, mounts):
    mounted, stored = store_into_full_image(tmp_path, mounts, is_hole=False)
    mounted.remount()
    assert (mounted.path / "mapped").read_bytes() == stored
