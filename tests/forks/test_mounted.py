"""Forks on real mounts, of a file, a bucket and a web address."""

import errno
import os
import random
import shutil

import fusefs
from tests.cli.running import refusal, run_cli
from tests.forks.trees import FILES, run
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.mount.mounts import fails_with, wait_until, write_durably
from tests.storage.pages.backends.s3.conftest import gate, point_at, server  # noqa: F401
from tests.storage.pages.backends.s3.readers import URL, publish, read_at
from tests.storage.pages.backends.web.nginx import Nginx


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


def test_a_fork_of_an_address_outlives_a_newer_copy_there(origin, mounts, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    fork, folder = tmp_path / "fork.img", tmp_path / "web"
    folder.mkdir()
    with fusefs.open(origin) as fs:
        (fs.root / "huge").write_bytes(huge := os.urandom(8 << 20))
        fs.snapshot("v1")
    with Nginx(folder) as web:
        shutil.copy(origin, web.files / "a.img")
        run("fork", "create", web.http.replace("//", "//me:p%40ss@") + "/private/a.img", fork)
        assert sum(int(line[2]) for line in web.take_log()) < 4 << 20
        with fusefs.open(fork) as fs:
            assert b"p%40ss" not in fs._session.image.fs.origin.record.hint
        mounted = mounts.mount(fork, check=False)
        assert read_all(mounted, ["twin"]) == {"twin": FILES["twin"]}
        run("set", origin, "compress=none", "-y")
        run("rewrite", origin)
        run("compact", origin)
        os.replace(origin, web.files / "a.img")
        assert read_all(mounted, [*FILES, "huge"]) == FILES | {"huge": huge}
        mounted.unmount()
        run("fsck", fork)


def test_a_follower_of_a_fork_sees_its_writer_and_its_origin(fork, mounts):
    mounted = mounts.mount(fork, "-o", "ro,follow=0.05")
    for name in ("top0/one", "top2/two"):
        with fusefs.open(fork) as fs:
            (fs.root / name).write_bytes(b"new")
        wait_until((mounted.path / name).exists)
    assert read_all(mounted) == FILES


def test_an_ordinary_user_forks_what_root_is_writing(run_isolated):  # noqa: F811
    output = run_isolated("""
        $FUSEFS mount --create theirs.img theirs
        chmod 644 theirs.img
        seq 100000 > theirs/numbers
        $FUSEFS snapshot create theirs v1
        as_user $FUSEFS fork create theirs.img mine.img 2>&1 | grep -c "not attached"
        as_user $FUSEFS mount --create mine.img mine
        echo changed > theirs/numbers
        as_user tail -n 1 mine/numbers
        as_user $FUSEFS unmount mine
        $FUSEFS unmount theirs
    """)
    assert output == "1\n100000\n"
