"""A rollback as other programs see it: backups, watchers, locks and mounts inside."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import struct
import subprocess
import time

import pytest

from tests.cli.running import refusal, run_cli
from tests.mount.helpers import command, contents, fill
from tests.mount.mounts import fails_with, need_root

pytestmark = pytest.mark.both_ways

EVENTS = {0x2: "modify", 0x8: "close_write", 0x100: "create", 0x200: "delete", 0x400: "delete_self"}
WAYS = pytest.mark.parametrize(
    ("keep", "restore"),
    [(("snapshot", "create"), ("rollback",)), (("branch", "create"), ("branch", "promote"))],
)


@contextlib.contextmanager
def watching(*paths):
    """Gives a set, which holds each (event, name) once the block has ended."""
    libc, heard = ctypes.CDLL(None), set()
    watcher = libc.inotify_init1(os.O_NONBLOCK)
    try:
        names = {libc.inotify_add_watch(watcher, bytes(p), sum(EVENTS)): p.name for p in paths}
        assert min(names) > 0
        yield heard
        data = b""
        with contextlib.suppress(BlockingIOError):
            data = os.read(watcher, 1 << 20)
        while data:
            watch, mask, _, size = struct.unpack_from("iIII", data)
            name, data = os.fsdecode(data[16 : 16 + size].rstrip(b"\0")), data[16 + size :]
            heard |= {(word, name or names[watch]) for bit, word in EVENTS.items() if mask & bit}
    finally:
        os.close(watcher)


def change_times(root):
    return {path.name: path.stat().st_ctime_ns for path in root.rglob("*")}


def let_the_clock_tick():
    time.sleep(0.03)  # Files are stamped from a clock that moves every few milliseconds.


@pytest.mark.sweep(sample=2)
@WAYS
@pytest.mark.parametrize("is_mounted", [True, False])
def test_only_what_is_restored_gets_a_new_change_time(keep, restore, is_mounted, mounted):
    root = mounted.path
    for name in ("edited", "deleted", "renamed", "same"):
        (root / name).write_text("good")
    modified_ns = (root / "edited").stat().st_mtime_ns
    command(*keep, root, "good")
    (root / "edited").write_text("bad!")
    (root / "deleted").unlink()
    (root / "renamed").rename(root / "other")
    before = change_times(root)
    let_the_clock_tick()
    if not is_mounted:
        mounted.unmount()
    command(*restore, mounted.image, "good")
    if not is_mounted:
        mounted.mount()
    after = change_times(root)
    assert after.pop("same") == before["same"]
    assert after.keys() == {"edited", "deleted", "renamed"}
    assert min(after.values()) > max(before.values())
    assert (root / "edited").stat().st_mtime_ns == modified_ns


def test_a_second_rollback_sets_no_change_time_back(mounted):
    root = mounted.path
    (root / "file").write_text("good")
    command("snapshot", "create", root, "good")
    (root / "file").write_text("bad!")
    let_the_clock_tick()
    command("rollback", root, "good")
    before = change_times(root)
    let_the_clock_tick()
    with watching(root) as heard:
        command("rollback", root, "good")
    assert (change_times(root), heard) == (before, set())


def test_watchers_hear_of_a_received_change(mounted, mounts, tmp_path):
    for name in ("one", "two"):
        (mounted.path / "file").write_text(name)
        command("snapshot", "create", mounted.path, name)
    replica = mounts.mount(tmp_path / "replica.img", "--create").path

    def replicate(*words):
        stream = run_cli("send", mounted.path, *words, text=False).stdout
        run_cli("receive", replica, input=stream, text=False)

    replicate("one")
    with watching(replica) as heard:
        replicate("two", "--since", "one")
    assert ("modify", "file") in heard


def test_a_full_image_rolls_back_and_says_that_backups_may_miss_files(tmp_path, mounts):
    run_cli("mkfs", tmp_path / "capped.img", "--size", "8M")
    root = mounts.mount(tmp_path / "capped.img").path
    (root / "file").write_text("good")
    command("snapshot", "create", root, "good")
    (root / "file").write_text("bad!")
    fill(root / "big", 1)
    with contextlib.suppress(OSError):
        for number in range(10_000):
            (root / str(number)).write_bytes(os.urandom(2000))
    assert "next backup a full one" in run_cli("rollback", root, "good").stderr
    assert (os.listdir(root), (root / "file").read_text()) == (["file"], "good")


@WAYS
def test_watchers_hear_of_each_change_and_the_hearing_changes_nothing(keep, restore, mounted):
    root = mounted.path
    for name in ("inner", "deleted folder"):
        (root / name).mkdir()
    for name in ("inner/edited", "deleted", "saved", "same"):
        (root / name).write_text("good")
    (root / "link").symlink_to("same")
    before, modified_ns = contents(root), (root / "inner/edited").stat().st_mtime_ns
    command(*keep, root, "good")
    (root / "inner/edited").write_text("bad")
    (root / "deleted").unlink()
    (root / "link").unlink()
    (root / "deleted folder").rmdir()
    (root / "added folder").mkdir()
    for name in ("added", "draft"):
        (root / name).write_text("bad")
    (root / "draft").rename(root / "saved")
    with watching(root, root / "inner", root / "saved") as heard:
        command(*restore, root, "good")
    assert heard >= {
        *[(word, name) for word in ("modify", "close_write") for name in ("edited", "saved")],
        *[("create", name) for name in ("deleted", "deleted folder", "link")],
        *[("delete", name) for name in ("added", "added folder")],
        ("delete_self", "saved"),
    }
    assert "same" not in {name for _, name in heard}
    for _ in range(2):
        assert contents(root) == before
        assert (root / "inner/edited").stat().st_mtime_ns == modified_ns
        mounted.remount()


def test_watchers_hear_of_a_clone_and_an_import(mounted, tmp_path):
    root = mounted.path
    (root / "file").write_text("text")
    (tmp_path / "source").mkdir()
    (tmp_path / "source/imported").write_text("text")
    with watching(root) as heard:
        command("clone", root / "file", root / "copy")
        command("import", root, tmp_path / "source")
    assert heard >= {("create", "copy"), ("create", "imported")}


def test_a_branch_rolls_back_alone(mounted, capsys):
    root, branch = mounted.path, mounted.path / ".branches/try"
    (root / "file").write_text("first")
    command("snapshot", "create", root, "first")
    command("branch", "create", root, "try")
    (root / "file").write_text("main")
    (branch / "file").write_text("branch")
    with watching(branch) as heard:
        command("rollback", root, "first", "--branch", "try")
    kept = root / ".snapshots" / capsys.readouterr().out.strip()
    assert [(t / "file").read_text() for t in (root, branch, kept)] == ["main", "first", "branch"]
    assert ("modify", "file") in heard
    assert "no such branch" in refusal("rollback", root, "first", "--branch", "typo")


def take_flock(descriptor):
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def take_record_lock(descriptor):
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0))


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("take", [take_flock, take_record_lock])
@pytest.mark.parametrize(("old", "new"), [(b"", b""), (b"1", b"1"), (b"1", b"22")])
def test_a_lock_outlasts_a_rollback_though_its_holder_cannot_write(take, old, new, mounted):
    path = mounted.path / "lock"
    path.write_bytes(old)
    command("snapshot", "create", mounted.path, "old")
    with open(path, "r+b", buffering=0) as holder:
        take(holder)
        if new != old:
            holder.write(new)
        command("rollback", mounted.path, "old")
        with fails_with(errno.ESTALE):
            holder.write(b"bad")
        with open(path, "a+b", buffering=0) as other:
            with pytest.raises(BlockingIOError):
                take(other)
            other.write(b" and more")
    assert path.read_bytes() == old + b" and more"


def test_a_lock_file_that_is_open_across_a_rollback_still_locks(mounted):
    path = mounted.path / "lock"
    with open(path, "w") as early:
        command("snapshot", "create", mounted.path, "old")
        command("rollback", mounted.path, "old")
        take_flock(early)
        with open(path) as other, pytest.raises(BlockingIOError):
            take_flock(other)


def test_a_rollback_names_a_locked_file_that_it_removes(mounted):
    command("snapshot", "create", mounted.path, "old")
    with open(mounted.path / "lock", "w") as holder:
        take_flock(holder)
        assert "/lock was locked" in run_cli("rollback", mounted.path, "old").stderr


@contextlib.contextmanager
def inner_mount(path):
    need_root()
    subprocess.run(["mount", "-t", "tmpfs", "none", path], check=True)
    try:
        (path / "file").write_text("kept")
        yield
        assert (path / "file").read_text() == "kept"
    finally:
        subprocess.run(["umount", path], check=False)


@WAYS
def test_a_mount_point_is_neither_removed_nor_moved(keep, restore, mounted):
    root = mounted.path
    (root / "folder/cache").mkdir(parents=True)
    command(*keep, root, "moved")
    (root / "folder").rename(root / "renamed")
    command(*keep, root, "same")
    (root / "renamed/other").write_text("other")
    with inner_mount(root / "renamed/cache"):
        assert f"{root}/renamed/cache is a mount point" in refusal(*restore, root, "moved")
        command(*restore, root, "same")
        assert os.listdir(root / "renamed") == ["cache"]


def test_a_branch_with_a_mount_inside_is_not_deleted(mounted):
    root = mounted.path
    (root / "cache").mkdir()
    command("snapshot", "create", root, "s")
    command("branch", "create", root, "b")
    with inner_mount(root / ".branches/b/cache"):
        for action in ("delete", "promote"):
            assert "cache is mounted inside" in refusal("branch", action, root, "b")
        command("rollback", root, "s")


def test_files_in_branches_and_snapshots_keep_their_numbers_from_mount_to_mount(mounted, mounts):
    root, trees = mounted.path, [".branches/a", ".branches/b", ".snapshots/s"]
    (root / "file").touch()
    for kind, name in (("branch", "a"), ("branch", "b"), ("snapshot", "s")):
        command(kind, "create", root, name)
    before = {tree: (root / tree / "file").stat().st_ino for tree in trees}
    mounted.remount()
    assert {tree: (root / tree / "file").stat().st_ino for tree in reversed(trees)} == before
    assert len(set(before.values())) == 3
    mounted.unmount()
    assert (mounts.mount(mounted.image, "-o", "branch=b").path / "file").stat().st_ino < 1 << 32


def test_snapshots_and_what_a_rollback_keeps_hold_the_stores_of_a_mapping(mounted, capsys):
    root = mounted.path
    (root / "file").write_bytes(b"---")
    with open(root / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"one"
        command("snapshot", "create", root, "one")
        mapping[:] = b"two"
        command("rollback", root, "one")
    kept = root / ".snapshots" / capsys.readouterr().out.strip()
    assert [(tree / "file").read_bytes() for tree in (root, kept)] == [b"one", b"two"]
