"""What a lazy tree reads, stores and refuses, on a real mount."""

import errno
import mmap
import os
import random
import shutil
import signal
import subprocess

import pytest

from fusefs.cli import main
from fusefs.commands import lazy
from fusefs.commands.trees import create_branch, create_snapshot, list_trees
from fusefs.fs.lazy.overlay import SMALL_BYTES
from fusefs.fs.lazy.storing import STEP_BYTES
from tests.mount.helpers import MIB, fill
from tests.mount.mounts import fails_with, need_root, wait_until, write_durably

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
LARGE = random.Random(0).randbytes(SMALL_BYTES + MIB)


def put(top, **files):
    """Two underscores in a name stand for a slash."""
    for name, data in files.items():
        path = top / name.replace("__", "/")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def stored_files(tree):
    tree.freeze()
    return {it["name"]: it["files"] for it in tree.ask(list_trees("snapshot"))}[b"new"]


def used_bytes(tree):
    return tree.mounted.info()["used_bytes"]


@pytest.mark.both_ways
def test_a_large_file_is_copied_only_by_its_first_write(tree):
    put(tree.host, read=LARGE, moved=LARGE, gone=LARGE, emptied=LARGE, mapped=LARGE)
    top, before = tree.start(), used_bytes(tree)
    with open(top / "read", "r+b") as file:
        assert file.read() == LARGE
    (top / "moved").rename(top / "there")
    (top / "there").chmod(0o600)
    (top / "gone").unlink()
    (top / "emptied").write_bytes(b"new")
    assert (top / "there").read_bytes() == LARGE
    assert used_bytes(tree) < before + MIB
    assert tree.changes() == ["M emptied", "D gone", "R there", "M there"]
    with fails_with(errno.ENODEV):
        (tree.mounted.path / ".snapshots/old/gone").read_bytes()

    with open(top / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[5:8] = b"abc"
        memory.flush()
    assert len(LARGE) < used_bytes(tree) - before < len(LARGE) + 2 * MIB
    old, new = tree.freeze()
    assert (old / "mapped").read_bytes() == LARGE == (tree.host / "mapped").read_bytes()
    assert (new / "mapped").read_bytes() == LARGE[:5] + b"abc" + LARGE[8:]


@pytest.mark.both_ways
def test_an_open_meets_what_the_host_has_now(tree):
    put(tree.host, same=b"one", log=b"one\n", replaced=b"one", gone=b"one", large=LARGE)
    top = tree.start()
    for name in ("same", "log", "replaced", "gone"):
        (top / name).read_bytes()
    assert not (top / "new").exists()
    put(tree.host, same=b"two", log=b"one\ntwo\n", next=b"longer", new=b"host\n")
    (tree.host / "next").rename(tree.host / "replaced")
    (tree.host / "gone").unlink()
    for name in ("log", "new"):
        with open(top / name, "ab") as file:
            file.write(b"ours\n")
    found = [(top / name).read_bytes() for name in ("same", "log", "replaced", "new")]
    assert found == [b"two", b"one\ntwo\nours\n", b"longer", b"host\nours\n"]
    with fails_with(errno.ENOENT):
        (top / "gone").read_bytes()

    with open(top / "large", "r+b", buffering=0) as file:
        file.read(10)
        put(tree.host, large=LARGE + b"more")
        with fails_with(errno.ESTALE):
            file.write(b"a mixture")


def test_a_mapped_store_that_meets_a_change_of_the_host_is_reported(tree):
    put(tree.host, large=LARGE)
    with open(tree.start() / "large", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[:4] = b"ours"
        os.utime(tree.host / "large", (1, 1))
        with pytest.raises(OSError):
            memory.flush()
    with pytest.raises(OSError, match="shared mapping stored in /large is lost"):
        tree.mounted.unmount()


@pytest.mark.both_ways
@pytest.mark.parametrize("count", [20_000, STEP_BYTES], ids=["one_step", "several_steps"])
def test_a_file_that_was_opened_but_not_written_follows_the_host_again(tree, count):
    top = tree.start()
    put(tree.host, file=b"one" * count)  # So the clock has seldom ticked by the time of the open.
    with open(top / "file", "r+b") as file:
        assert file.read() == b"one" * count
    wait_until(lambda: stored_files(tree) == 1)
    put(tree.host, file=b"two" * count)
    assert (top / "file").read_bytes() == b"two" * count
    with open(top / "file", "r+b") as file:
        file.write(b"T")
    assert tree.changes() == ["M file"] and (top / "file").read_bytes()[:6] == b"Twotwo"


@pytest.mark.both_ways
def test_a_change_in_the_same_instant_as_the_hosts_is_kept(tree):
    top = tree.start()
    changes = {
        "write": lambda file: os.write(file, b"ours"),
        "chmod": lambda file: os.fchmod(file, 0o700),
        "xattr": lambda file: os.setxattr(file, "user.note", b"ours"),
    }
    for number in range(20):
        for kind, change in changes.items():
            (tree.host / f"{kind}{number}").write_bytes(b"base")
            with open(top / f"{kind}{number}", "r+b") as file:
                change(file.fileno())
    for number in range(20):
        assert (top / f"write{number}").read_bytes() == b"ours"
        assert (top / f"chmod{number}").stat().st_mode & 0o777 == 0o700
        assert os.getxattr(top / f"xattr{number}", "user.note") == b"ours"


def test_the_hosts_change_to_a_touched_file_is_never_mixed_in(tree):
    names = ("edited", "deleted", "replaced", "moved", "quiet")
    put(tree.host, **dict.fromkeys(names, b"base"), papers__a=b"a", papers__more__b=b"b")
    top = tree.start()
    put(top, edited=b"ours", next=b"ours")
    (top / "next").rename(top / "replaced")
    (top / "moved").rename(top / "there")
    for name in ("deleted", "quiet"):
        (top / name).unlink()
    shutil.rmtree(top / "papers")
    put(tree.host, edited=b"theirs", deleted=b"theirs", replaced=b"theirs")
    (tree.host / "moved").unlink()
    assert tree.complete() == [b"deleted", b"moved"]
    assert (top / "edited").read_bytes() == b"ours" and not (top / "deleted").exists()
    with fails_with(errno.ESTALE):
        (top / "there").read_bytes()
    assert [it for it in tree.changes() if "papers/" in it] == [
        *("D papers/a", "D papers/more", "D papers/more/b")
    ]
    old, _ = tree.freeze()
    assert {(old / name).read_bytes() for name in ("edited", "replaced", "quiet")} == {b"base"}


def test_a_folder_moves_unread_and_hard_links_hold_across_mounts(tree):
    put(tree.host, **{f"big__sub__{number}": b"x" for number in range(30)}, a__one=b"base")
    (tree.host / "b").mkdir()
    os.link(tree.host / "a/one", tree.host / "b/two")
    top = tree.start()
    with fails_with(errno.ENOTEMPTY):
        (top / "big").rmdir()
    (top / "big").rename(top / "moved")
    assert stored_files(tree) == 2 and len(os.listdir(top / "moved/sub")) == 30
    put(top, a__one=b"ours")
    (top / "a/one").unlink()
    tree.mounted.remount()
    tree.give()
    assert (top / "b/two").read_bytes() == b"ours"
    assert (top / "b/two").stat().st_ino % 2**32 == (tree.host / "b/two").stat().st_ino % 2**32
    assert tree.complete() == [] and (tree.freeze()[1] / "moved/sub/7").read_bytes() == b"x"


def test_it_never_enters_its_own_mount_or_what_is_hidden(tree, tmp_path):
    put(tree.host, state__secret=b"", file=b"data")
    (tree.host / "loop").symlink_to(tree.mounted.path)
    hidden = tree.folder + b"/state"
    tree.folder = b"/"
    inner = tree.start(hidden=[hidden]) / tmp_path.resolve().relative_to("/")
    assert tree.mounted.path.name not in os.listdir(inner)
    assert not (inner / tree.mounted.path.name).exists()
    assert sorted(os.listdir(inner / "host")) == ["file", "loop"]
    assert (inner / "host/loop").is_symlink()
    with fails_with(errno.EBUSY):
        (inner / "host").rename(inner / "other")
    with fails_with(errno.ENOTEMPTY):
        shutil.rmtree(inner / "host")
    assert (tree.host / "file").read_bytes() == b"data"


def test_mounts_and_other_owners_files_in_the_base_work(tree, mounts, tmp_path):
    need_root()
    (tree.host / "inner").mkdir()
    assert main(["mkfs", str(tmp_path / "inner.img")]) == 0
    inner = mounts.mount(tmp_path / "inner.img", path=tree.host / "inner")
    put(inner.path, file=b"base")
    os.chown(inner.path / "file", 1234, 5678)
    path = tree.start() / "inner/file"
    with open(path, "ab") as file:
        file.write(b"!")
    assert (path.read_bytes(), path.stat().st_uid) == (b"base!", 1234)
    assert (inner.path / "file").read_bytes() == b"base"
    # An idle daemon keeps nothing of the host open.
    wait_until(lambda: main(["unmount", str(inner.path)]) == 0)


def test_a_crash_keeps_the_changes_and_the_folder_must_be_given_again(tree):
    put(tree.host, edited=b"base", gone=b"base", plain=b"host")
    top = tree.start()
    (top / "gone").unlink()
    write_durably(top / "edited", b"ours")
    tree.mounted.kill(signal.SIGKILL)
    tree.mounted.clear()
    tree.mounted.mount()

    def has_only_its_own():
        assert (top / "edited").read_bytes() == b"ours"
        for call in (top / "plain").read_bytes, lambda: os.listdir(top):
            with fails_with(errno.ENODEV):
                call()

    has_only_its_own()
    with pytest.raises(OSError, match="does not depend on this folder"):
        tree.ask(lazy.complete_lazy(b"t", tree.folder + b"-other"))
    tree.host.rename(away := tree.host.with_name("away"))
    tree.give()
    has_only_its_own()
    with pytest.raises(OSError, match="host, which is gone"):
        tree.complete()
    away.rename(tree.host)
    assert sorted(os.listdir(top)) == ["edited", "plain"]


def test_a_copy_that_finds_no_room_changes_nothing(tree):
    put(tree.host, large=LARGE)
    assert main(["resize", str(tree.mounted.path), "16M"]) == 0
    top = tree.start()
    os.truncate(top / "filler", len(fill(top / "filler", 1)) - 3 * MIB)
    with fails_with(errno.ENOSPC), open(top / "large", "ab"):
        pass
    assert (top / "large").read_bytes() == LARGE
    assert tree.changes() == ["A filler"]


def test_steps_differ_only_by_what_was_changed_between_them(tree):
    put(tree.host, a__early=b"base", a__late=LARGE[:100_000], b__c__gone=b"base", mode=b"base")
    top = tree.start(paths=[b"a"])
    put(top, a__early=b"one")
    (top / "mode").chmod(0o600)
    tree.snapshot("one")
    put(top, a__late=b"two", new=b"two")
    (top / "b/c/gone").unlink()
    assert tree.complete() == []
    tree.snapshot("two")
    assert tree.changes("one", "two") == ["M a/late", "D b/c/gone", "A new"]
    assert tree.changes("two", "one") == ["M a/late", "A b/c/gone", "D new"]
    tree.ask(create_branch(b"other", b"one"))
    put(top.with_name("other"), b__c__added=b"")
    assert tree.changes("two", "other") == ["M a/late", "A b/c/added", "A b/c/gone", "D new"]

    with subprocess.Popen(["sh", "-c", "read x; ls; pwd -P"], cwd=top / "b/c", **PIPES) as shell:
        tree.roll_back("one")
        assert shell.communicate(b"\n")[0].split() == [b"gone", bytes(top / "b/c")]
    assert (top / "a/late").read_bytes() == LARGE[:100_000]


def test_a_full_copy_lies_inside_and_no_longer_follows_the_host(tree):
    put(tree.host, home__project__file=b"host", home__other=b"host")
    put(tree.mounted.path, file=b"copy", sub__more=b"copy")
    tree.ask(create_snapshot(b"mirror", None))
    top = tree.start(copy=b"mirror", at=b"home/project") / "home"
    put(tree.host, home__project__later=b"host")
    assert sorted(os.listdir(top / "project")) == ["file", "sub"] and tree.changes() == []
    os.link(top / "other", top / "project/linked")
    put(top, project__file=b"ours")
    assert tree.changes() == ["M home/project/file", "A home/project/linked"]


def test_no_command_takes_the_stored_part_for_the_whole(tree, tmp_path, capfd):
    put(tree.host, file=b"base")
    put(tree.start(), new=b"ours")
    tree.snapshot("step")
    tree.freeze()
    tree.mounted.unmount()
    image, out = str(tree.mounted.image), str(tmp_path / "out")
    for line in (
        f"send {image} step",
        f"send {image} new",
        f"send {image} --all",
        f"backup {image} {out}",
        f"export {image} {out} --snapshot step",
        f"ls {image} .branches/t",
        f"restore --image {image} new --from step",
        f"branch merge {image} t",
        f"branch promote {image} t",
        f"rollback {image} step",
        f"diff {image} step",
    ):
        assert main(line.split()) == 1, line
        assert "folder of the host" in capfd.readouterr().err, line
    assert not os.path.exists(out)
    assert main(["info", image]) == 0 == main(["fsck", image])
    printed = "".join(capfd.readouterr())
    assert str(tree.host) in printed and "were not checked" in printed
