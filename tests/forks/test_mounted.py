"""Forks on real mounts, of a file and of a bucket."""

import errno
import os
import random

import fusefs
from tests.cli.running import refusal, run_cli
from tests.forks.trees import FILES, run
from tests.mount.mounts import fails_with, write_durably
from tests.storage.pages.backends.s3.conftest import gate, point_at, server  # noqa: F401
from tests.storage.pages.backends.s3.readers import URL, publish, read_at


def read_all(mounted, names=FILES):
    return {name: (mounted.path / name).read_bytes() for name in names}


def test_a_mounted_fork_loses_its_origin_finds_it_and_is_filled(origin, tmp_path, mounts):
    with fusefs.open(origin) as fs:
        (fs.root / "disk").write_bytes(disk := os.urandom(2 << 20))
    run("fork", "create", origin, fork := tmp_path / "fork.img")
    mounted = mounts.mount(fork)
    write_durably(mounted.path / "top2/folder6/own", b"own")
    with open(mounted.path / "disk", "r+b", buffering=0) as file:
        file.seek(65536)
        file.write(disk[:65536])
        os.fsync(file.fileno())
    disk = disk[:65536] * 2 + disk[131072:]
    for offset in random.Random(0).choices(range(0, len(disk), 4096), k=100):
        assert read_at(mounted.path / "disk", offset) == disk[offset : offset + 4096]
    mounted.kill()
    moved = origin.rename(tmp_path / "moved.img")
    mounted.mount()
    assert (mounted.path / "top2/folder6/own").read_bytes() == b"own"
    with fails_with(errno.EIO):
        (mounted.path / "large").read_bytes()
    assert "say where it is now with --origin" in mounts.log_text()
    assert "lies in the mount point" in refusal("ls", fork, "--origin", mounted.path / "x")
    run("snapshot", "create", mounted.path, "one", "--origin", moved)
    run("fork", "fill", mounted.path)
    moved.unlink()
    assert read_all(mounted) == FILES
    assert (mounted.path / ".snapshots/one/disk").read_bytes() == disk


def test_a_fork_of_an_encrypted_bucket_caches_it_as_it_is_stored(
    gate,  # noqa: F811
    mounts,
    tmp_path,
    monkeypatch,
):
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "words")
    files = publish({"text": b"plain text " * 300_000}, passphrase="words", compress=False)
    run_cli("fork", "create", URL, fork := tmp_path / "fork.img")
    mounted = mounts.mount(fork, "-o", f"cache_dir={tmp_path / 'cache'},origin={URL}")
    assert read_all(mounted, files) == files
    write_durably(mounted.path / "own", b"own")
    mounted.remount()
    gate.gets.clear()
    assert read_all(mounted, files) == files
    assert gate.asked_bytes() < 1 << 20
    cached = [path.read_bytes() for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert sum(map(len, cached)) > len(files["text"])
    assert not any(b"plain text" in data for data in cached)
