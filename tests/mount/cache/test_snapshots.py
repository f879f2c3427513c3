"""Snapshots, branches, rollback and clones under a kernel that caches everything."""

import contextlib
import errno
import mmap
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusefs.control import target
from tests.cli.running import TIMEOUT_SECONDS, refusal, run_cli
from tests.commands.running import named
from tests.mount.helpers import command, contents
from tests.mount.mounts import fails_with


@pytest.mark.both_ways
def test_a_snapshot_holds_every_finished_write_and_cannot_change(mounted):
    root, snapshot = mounted.path, mounted.path / ".snapshots/first"
    assert not snapshot.exists()
    with open(root / "file", "wb", buffering=0) as file:
        file.write(b"before")
        command("snapshot", "create", root, "first")
        file.write(b" and after")
    assert (os.listdir(root), os.listdir(snapshot.parent)) == (["file"], ["first"])
    assert (snapshot / "file").read_bytes() == b"before"
    assert not (snapshot / "file").samefile(root / "file")
    for change in (
        lambda: (snapshot / "file").write_text("x"),
        lambda: (snapshot / "file").unlink(),
        lambda: (snapshot / "file").chmod(0),
        lambda: (snapshot / "new").mkdir(),
    ):
        with fails_with(errno.EROFS):
            change()
    with pytest.raises(OSError):
        snapshot.rmdir()
    with fails_with(errno.EPERM):
        snapshot.parent.rename(root / "moved")
    command("snapshot", "delete", root, "first")
    assert not (snapshot / "file").exists()
    command("snapshot", "create", mounted.image, "first")
    assert (snapshot / "file").read_bytes() == b"before and after"


def test_branches_are_worked_in_side_by_side_and_one_is_promoted(mounted, capsys):
    root = mounted.path
    one, two = root / ".branches/one", root / ".branches/two"
    (root / "file").write_text("main")
    command("branch", "create", root, "one")
    command("branch", "create", root, "two")
    (one / "file").write_text("one")
    (two / "added").write_text("two")
    with fails_with(errno.EXDEV):
        (two / "added").rename(root / "added")
    with fails_with(errno.EXDEV):
        (one / "link").hardlink_to(root / "file")
    assert [(tree / "file").read_text() for tree in (root, one, two)] == ["main", "one", "main"]
    command("branch", "promote", root, "one")
    kept_as = capsys.readouterr().out.strip()
    assert (root / "file").read_text() == "one"
    assert (root / ".snapshots" / kept_as / "file").read_text() == "main"
    assert not one.exists()
    assert os.listdir(one.parent) == ["two"]


def test_a_snapshot_or_a_branch_mounts_alone(mounted, mounts):
    (mounted.path / "file").write_text("main")
    command("snapshot", "create", mounted.path, "a,b")
    command("branch", "create", mounted.path, "fork", "--from", "a,b")
    mounted.unmount()
    assert "missing" in refusal("mount", mounted.image, mounted.path, "-o", "snapshot=missing")
    branch = mounts.mount(mounted.image, "-o", "branch=fork")
    (branch.path / "file").write_text("fork")
    command("clone", branch.path / "file", branch.path / "copy")
    assert (branch.path / "copy").read_text() == "fork"
    assert not (branch.path / ".snapshots").exists()
    assert "mounted" in refusal("branch", "delete", branch.path, "fork")
    branch.unmount()
    snapshot = mounts.mount(mounted.image, "-o", r"snapshot=a\,b")
    assert (snapshot.path / "file").read_text() == "main"
    assert os.statvfs(snapshot.path).f_flag & os.ST_RDONLY


@pytest.mark.parametrize(
    ("keep", "restore"),
    [(("snapshot", "create"), ("rollback",)), (("branch", "create"), ("branch", "promote"))],
)
@pytest.mark.both_ways
def test_nothing_stale_is_seen_after_a_rollback_a_promotion_or_an_undo(
    keep, restore, mounted, capsys
):
    root = mounted.path
    (root / "folder/inner").mkdir(parents=True)
    for name in ("grown", "same size", "deleted", "chmod", "swapped", "folder/inner/file"):
        (root / name).write_bytes(name.encode() * 1000)
    before = contents(root)
    command(*keep, root, "before")
    (root / "grown").write_bytes(b"x" * 50_000)
    times = (root / "same size").stat()
    (root / "same size").write_bytes(b"SAME SIZE" * 1000)
    os.utime(root / "same size", ns=(times.st_atime_ns, times.st_mtime_ns))
    (root / "deleted").unlink()
    (root / "chmod").chmod(0o700)
    (root / "swapped").unlink()
    (root / "swapped").mkdir()
    (root / "folder").rename(root / "renamed")
    (root / "added").write_text("added")
    after = contents(root)
    assert not any((root / name).exists() for name in ("deleted", "folder"))

    command(*restore, root, "before")
    # By name first, since a listing would refresh the kernel's entries.
    assert not any((root / name).exists() for name in ("added", "renamed"))
    assert (root / "deleted").is_file() and (root / "swapped").is_file()
    assert (root / "grown").stat().st_size == 5000
    assert contents(root) == before

    command("rollback", root, capsys.readouterr().out.strip())
    assert (root / "added").read_text() == "added"
    assert contents(root) == after


@pytest.mark.both_ways
def test_open_files_and_folders_follow_a_rollback_but_cannot_write_into_it(mounted):
    root = mounted.path
    (root / "folder").mkdir()
    (root / "removed").mkdir()
    for name in ("read", "written", "unchanged", "mapped"):
        (root / name).write_bytes(b"old")
    command("snapshot", "create", root, "old")
    with contextlib.ExitStack() as stack:

        def opened(name, flags):
            descriptor = os.open(root / name, flags)
            stack.callback(os.close, descriptor)
            return descriptor

        (root / "read").write_bytes(b"newer")
        (root / "added").write_bytes(b"added")
        reader, added = opened("read", os.O_RDONLY), opened("added", os.O_RDONLY)
        assert os.pread(reader, 9, 0) == b"newer"
        writers = [opened(name, os.O_RDWR) for name in ("written", "unchanged")]
        os.write(writers[0], b"newer")
        mapping = stack.enter_context(mmap.mmap(opened("mapped", os.O_RDWR), 0))
        mapping[:] = b"new"
        folder, _ = opened("folder", os.O_RDONLY), opened("removed", os.O_RDONLY)
        (root / "removed").rmdir()

        command("rollback", root, "old")

        assert os.pread(reader, 9, 0) == b"old"
        with fails_with(errno.ESTALE):
            os.read(added, 9)
        for name, writer in zip(("written", "unchanged"), writers, strict=True):
            opened(name, os.O_RDWR)
            with fails_with(errno.ESTALE):
                os.write(writer, b"bad")
            with fails_with(errno.ESTALE):
                os.ftruncate(writer, 0)
            with fails_with(errno.ESTALE):
                os.fchmod(writer, 0)
        with open(root / "mapped", "r+b") as file:
            assert file.read() == b"old"
        os.mkdir("made", dir_fd=folder)
        (root / "removed/made").mkdir()
        with open(root / "unchanged", "ab") as file:
            file.write(b" and new")
    mounted.remount()
    texts = [(root / name).read_bytes() for name in ("written", "unchanged", "mapped")]
    assert texts == [b"old", b"old and new", b"old"]


@pytest.mark.both_ways
def test_rollbacks_finish_while_the_mount_is_hammered(mounted):
    root, stop = mounted.path, threading.Event()
    (root / "file").write_bytes(b"old")
    command("snapshot", "create", root, "old")
    errors = set()

    def hammer(name):
        while not stop.is_set():
            try:
                (root / name).write_bytes(b"x" * 5000)
                os.listdir(root)
                (root / name).unlink()
            except OSError as error:
                errors.add(error.errno)

    threads = [threading.Thread(target=hammer, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    try:
        for _ in range(10):
            (root / "file").write_bytes(b"newer")
            command("rollback", root, "old")
            assert (root / "file").read_bytes() == b"old"
        command("scrub", root)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert errors <= {errno.ESTALE, errno.ENOENT}


def test_a_tree_in_use_is_not_deleted_but_one_merely_cached_is(mounted):
    root = mounted.path
    (root / "folder").mkdir()
    (root / "file").write_text("text")
    command("snapshot", "create", root, "s")
    command("branch", "create", root, "b")
    with open(root / ".snapshots/s/file"):
        assert f"pid {os.getpid()}" in refusal("snapshot", "delete", root, "s")
    with subprocess.Popen(["cat"], cwd=root / ".branches/b/folder", stdin=subprocess.PIPE) as user:
        assert f"cat (pid {user.pid})" in refusal("branch", "delete", root, "b")
        assert "in use" in refusal("branch", "promote", root, "b")
    command("snapshot", "delete", root, "s")
    command("branch", "delete", root, "b")
    assert not (root / ".snapshots/s").exists()
    assert not (root / ".branches/b/folder").exists()


def test_diff_prints_as_git_does(mounted):
    root = mounted.path
    for name in ("deleted", "edited", "mode", "old name", "same"):
        (root / name).write_text(name)
    command("snapshot", "create", root, "before")
    (root / "deleted").unlink()
    (root / "edited").write_text("changed")
    (root / "mode").chmod(0o700)
    (root / "old name").rename(root / "new name")
    (root / "é\t").touch()
    command("branch", "create", root, "after")
    expected = {"D\tdeleted", "M\tedited", "M\tmode", "R\told name\tnew name", 'A\t"\\303\\251\\t"'}
    assert set(run_cli("diff", root, "before").stdout.splitlines()) == expected
    mounted.unmount()
    assert set(run_cli("diff", mounted.image, "before", "after").stdout.splitlines()) == expected


def test_a_long_diff_reports_one_moment_while_the_tree_changes(mounted):
    root, names = mounted.path, [f"{index:04}" for index in range(2000)]
    command("snapshot", "create", root, "empty")
    for name in names:
        os.mknod(root / name)

    def delete_in_order():
        for name in names:
            (root / name).unlink()

    deleter = threading.Thread(target=delete_in_order)
    deleter.start()
    changes = target.run(str(root), named("diff", {"old": b"empty", "new": None}))
    deleter.join()
    assert [change["path"].decode() for change in changes] == names[len(names) - len(changes) :]
    assert run_cli("diff", root, "empty").stdout == ""


def test_a_working_directory_follows_a_rollback(mounted, monkeypatch):
    root = mounted.path
    (root / "folder").mkdir()
    (root / "folder/file").write_text("old")
    command("snapshot", "create", root, "old")
    with monkeypatch.context() as patch:
        patch.chdir(root / "folder")
        os.rename("file", "moved")
        (root / "folder").rename(root / "renamed")
        command("rollback", root, "old")
        assert (os.path.exists("moved"), os.listdir()) == (False, ["file"])
        assert (root / "folder").samefile(".")
        assert os.getcwd() == str(root / "folder")


def test_clones_share_data_and_then_go_their_own_ways(mounted, tmp_path):
    root, data = mounted.path, os.urandom(8 << 20)
    (root / "folder").mkdir()
    (root / "folder/big").write_bytes(data)
    command("snapshot", "create", root, "s")
    used_bytes = mounted.info()["used_bytes"]
    assert not (root / "copy").exists()
    command("clone", root / "folder/big", root / "copy")
    run_cli("clone", ".snapshots/s/folder", "restored/", cwd=root, env={"PYTHONSAFEPATH": "1"})
    assert root.stat().st_nlink == 4
    assert mounted.info()["used_bytes"] - used_bytes < 1 << 20
    with open(root / "copy", "r+b") as file:
        file.write(b"changed")
    assert "exists" in refusal("clone", root / "copy", root / "folder")
    assert "same mount" in refusal("clone", root / "copy", tmp_path / "outside")
    mounted.unmount()
    command("clone", "--image", mounted.image, "copy", "folder/offline")
    mounted.mount()
    assert (root / "folder/big").read_bytes() == (root / "restored/big").read_bytes() == data
    assert (root / "folder/offline").read_bytes() == b"changed" + data[7:]


_MAPPER = """
import ctypes, mmap, os, sys, threading

def fork_for_ever():
    while True:
        os.waitpid(os.fork() or os._exit(0), 0)

with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
    threading.Thread(target=fork_for_ever).start()
    print(flush=True)
    while True:
        mapping.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        ctypes.memset(ctypes.byref(ctypes.c_char.from_buffer(mapping)), 1, 1)
"""


def test_naming_a_trees_users_never_waits_for_one_that_waits_for_the_mount(mounted):
    """A fork keeps the memory map locked while another thread's page fault waits for us."""
    (mounted.path / "file").write_bytes(bytes(4096))
    command("branch", "create", mounted.path, "b")

    def try_to_delete():
        for _ in range(50):
            with pytest.raises(OSError, match="in use by python"):
                target.run(
                    str(mounted.path), named("delete_tree", {"kind": "branch", "name": b"b"})
                )

    program = [sys.executable, "-c", _MAPPER, mounted.path / ".branches/b/file"]
    with subprocess.Popen(program, stdout=subprocess.PIPE) as user, ThreadPoolExecutor() as pool:
        try:
            user.stdout.readline()
            pool.submit(try_to_delete).result(TIMEOUT_SECONDS)
        except TimeoutError:
            mounted.kill()
            raise
        finally:
            user.kill()
