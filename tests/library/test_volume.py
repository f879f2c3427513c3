"""Opening, closing, durability, space, snapshots and branches."""

import errno
import gc
import os
import pickle
import random
import subprocess
import sys

import pytest

import fusefs
from fusefs.control.images.opening import make_image
from fusefs.fs.posix import content
from fusefs.storage.file_block.cipher import KdfCost
from fusefs.storage.file_block.header import Settings
from tests.library.images import assert_clean, contents, contents_after_a_kill


def python(code, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def errno_of(function, *arguments, **options):
    with pytest.raises(OSError) as caught:
        function(*arguments, **options)
    return caught.value.errno


def test_importing_loads_nothing_and_using_needs_no_fuse(location):
    code = """if True:
        import sys, fusefs
        assert [name for name in sys.modules if name.startswith(("fusefs.", "storage"))] == []
        for name in fusefs.__all__:
            getattr(fusefs, name)
        with fusefs.open(sys.argv[1], create=True) as fs:
            (fs.root / "a").write_text("a")
        print([name for name in ("pyfuse3", "trio", "fsspec", "boto3") if name in sys.modules])
    """
    assert python(code, location) == "[]\n"


def test_create_makes_what_is_missing_and_erases_nothing(location):
    with pytest.raises(FileNotFoundError) as caught:
        fusefs.open(location)
    assert caught.value.filename == str(location)
    with fusefs.open(location, create=True, size="64M", compress=False, dedup=True) as volume:
        (volume.root / "a").write_text("a")
    with fusefs.open(location, create=True) as volume:
        found = volume.info()
        assert (found["max_bytes"], found["compress"], found["dedup"]) == (64 << 20, "none", True)
        assert contents(volume.root) == {"a": b"a"}
    location.write_text("not an image")
    with pytest.raises(fusefs.ImageError):
        fusefs.open(location, create=True)
    assert location.read_text() == "not an image"


@pytest.mark.parametrize("option", [{"size": "64M"}, {"compress": False}, {"dedup": True}])
def test_a_setting_that_an_existing_image_lacks_is_warned_of(location, tmp_path, option, recwarn):
    for _ in ("new", "existing"):
        fusefs.open(tmp_path / "same", create=True, **option).close()
    fusefs.open(location, create=True).close()
    assert not recwarn
    with pytest.warns(UserWarning, match=f"{next(iter(option))}.* is ignored"):
        fusefs.open(location, create=True, **option).close()


def test_a_failed_creation_leaves_no_file(location):
    assert errno_of(fusefs.open, location, create=True, size=1000)
    assert not location.exists()


def test_a_passphrase_opens_only_its_own_image(location, tmp_path, monkeypatch):
    make_image(str(location), Settings(kdf=KdfCost(8, 1, 1)), passphrase=lambda: "right")
    for wrong in (None, "wrong"):
        with pytest.raises(fusefs.PassphraseError):
            fusefs.open(location, passphrase=wrong)
    fusefs.open(location, passphrase="right").close()
    monkeypatch.setenv("FUSEFS_PASSPHRASE", "right")
    fusefs.open(location).close()
    for _ in ("new", "existing"):
        with pytest.warns(UserWarning, match="FUSEFS_PASSPHRASE is set, but .* not encrypted"):
            fusefs.open(tmp_path / "plain", create=True).close()
    with pytest.raises(fusefs.PassphraseError, match="not encrypted"):
        fusefs.open(tmp_path / "plain", create=True, passphrase="right")


def test_creating_with_a_passphrase_encrypts(location):
    with fusefs.open(location, create=True, passphrase="secret", compress=False) as volume:
        (volume.root / "file").write_text("a plain marker")
    assert b"a plain marker" not in location.read_bytes()


def test_readers_share_an_image_and_change_nothing(location):
    with fusefs.open(location, create=True) as volume:
        (volume.root / "a").write_text("a")
    before = location.read_bytes()
    with fusefs.open(location, readonly=True) as one, fusefs.open(location, readonly=True) as two:
        assert contents(one.root) == contents(two.root) == {"a": b"a"}
        path = one.root / "a"
        for change in (path.unlink, path.touch, lambda: path.open("r+"), lambda: one.snapshot("s")):
            assert errno_of(change) == errno.EROFS
    assert location.read_bytes() == before


def test_a_mounted_image_is_refused_with_the_reason(mounted):
    with pytest.raises(fusefs.ImageBusyError, match=f"mounted at {mounted.path}"):
        fusefs.open(mounted.image)


def test_sync_and_snapshot_take_in_buffered_text(volume, location):
    with (volume.root / "log").open("w") as file:
        file.write("one")
        volume.sync()
        assert contents_after_a_kill(location) == {"log": b"one"}
        file.write("two")
        assert contents(volume.snapshot("s")) == {"log": b"onetwo"}
        assert contents_after_a_kill(location) == {"log": b"onetwo"}


def test_closing_closes_the_files(volume, location):
    file = (volume.root / "log").open("w")
    file.write("buffered")
    volume.close()
    assert file.closed and volume.closed
    with pytest.raises(ValueError, match="closed"):
        volume.root.stat()
    assert contents_after_a_kill(location) == {"log": b"buffered"}


def test_an_image_that_is_dropped_is_closed(location):
    (fusefs.open(location, create=True).root / "a").open("w").write("a")
    gc.collect()
    with fusefs.open(location) as volume:
        assert contents(volume.root) == {"a": b"a"}


def test_exiting_closes_and_a_forked_child_changes_nothing(location):
    code = """if True:
        import os, sys, warnings, fusefs
        warnings.filterwarnings("ignore", "This process .* is multi-threaded", DeprecationWarning)
        fs = fusefs.open(sys.argv[1], create=True)
        file = (fs.root / "log").open("a")
        file.write("once")
        if os.fork() == 0:
            try:
                (fs.root / "child").touch()
            except OSError as error:
                print(error.errno)
            sys.exit()
        os.wait()
    """
    assert python(code, location) == f"{errno.EBUSY}\n"
    assert contents_after_a_kill(location) == {"log": b"once"}


def test_a_forked_child_does_not_keep_the_image_locked(location):
    code = """if True:
        import multiprocessing, sys, fusefs
        fs = fusefs.open(sys.argv[1], create=True)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(int)
            fs.close()
            print(fusefs.open(sys.argv[1]).info()["files"])
    """
    assert python(code, location) == "1\n"


def test_an_interrupt_between_operations_loses_nothing(location):
    with pytest.raises(KeyboardInterrupt), fusefs.open(location, create=True) as volume:
        (volume.root / "a").write_text("a")
        raise KeyboardInterrupt
    assert contents_after_a_kill(location) == {"a": b"a"}


def test_an_interrupt_within_an_operation_commits_no_half_change(location, monkeypatch):
    def cut_off(tree, inode, offset, data):
        inode.mapped_bytes = 1 << 20
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), fusefs.open(location, create=True) as volume:
        (volume.root / "a").write_text("a")
        volume.sync()
        monkeypatch.setattr(content, "write", cut_off)
        (volume.root / "b").write_text("b")
    assert contents_after_a_kill(location) == {"a": b"a"}


def test_deleted_space_is_used_again_with_no_daemon(location):
    data = random.Random(0).randbytes(4 << 20)
    with fusefs.open(location, create=True) as volume:
        for _ in range(50):
            (volume.root / "file").write_bytes(data)
        assert os.path.getsize(location) < 80 << 20
        (volume.root / "file").unlink()
        volume.compact()
        assert os.path.getsize(location) < 4 << 20


def test_a_full_image_says_so_and_can_be_emptied_or_grown(location):
    data = random.Random(0).randbytes(12 << 20)
    with fusefs.open(location, create=True, size="8M") as volume:
        assert errno_of((volume.root / "file").write_bytes, data) == errno.ENOSPC
        (volume.root / "file").unlink()
        volume.resize(None)
        (volume.root / "file").write_bytes(data)
    assert_clean(location)


def test_snapshots_branches_and_their_differences(volume):
    (volume.root / "a").write_text("a")
    (volume.root / "b").write_text("b")
    old = volume.snapshot("old")
    fork = volume.branch("fork", snapshot="old")
    (fork / "a").rename(fork / "moved")
    (fork / "b").write_text("new")
    assert volume.diff("old") == []
    assert volume.diff("old", "fork") == [fusefs.Change("M", "b"), fusefs.Change("R", "moved", "a")]
    assert (volume.snapshots(), volume.branches()) == ({"old": old}, {"fork": fork})
    assert errno_of((old / "a").unlink) == errno.EROFS
    assert errno_of((fork / "b").rename, volume.root / "c") == errno.EXDEV
    assert errno_of(volume.snapshot, "old") == errno.EEXIST
    assert errno_of(volume.snapshot, "a/b") == errno.EINVAL
    kept = volume.promote("fork")
    assert contents(volume.root) == {"moved": b"a", "b": b"new"}
    assert contents(volume.snapshots()[kept]) == contents(old)
    volume.delete_snapshot("old")
    assert not old.exists() and not fork.exists()
    assert errno_of(volume.rollback, "old") == errno.ENOENT


def test_a_file_never_writes_into_a_restored_tree(volume):
    path = volume.root / "file"
    path.write_text("old")
    volume.snapshot("old")
    file = path.open("a")
    file.write(" buffered")
    kept = volume.rollback("old")
    file.write(" late")
    assert errno_of(file.close) == errno.ESTALE
    assert path.read_text() == "old"
    assert (volume.snapshots()[kept] / "file").read_text() == "old buffered"


def test_a_file_of_a_deleted_branch_is_stale(volume):
    with (volume.branch("fork") / "file").open("wb", buffering=0) as file:
        volume.delete_branch("fork")
        assert errno_of(file.write, b"x") == errno.ESTALE


def test_a_setting_spelled_as_on_the_command_line_is_refused(location):
    with pytest.raises(ValueError, match="True or False"):
        fusefs.open(location, create=True, compress="none")
    assert not location.exists()


@pytest.mark.parametrize("name", ["ImageError", "ImageBusyError", "PassphraseError", "DamageError"])
def test_an_error_comes_back_whole_from_another_process(name):
    error = getattr(fusefs, name)("the cause: the remedy")
    error.filename = "work.img"
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.errno, str(copy)) == (type(error), error.errno, str(error))


def test_a_symlink_to_a_path_of_its_own_branch_leads_there(image):
    with fusefs.open(image) as fs:
        branch = fs.branch("try")
        (branch / "file").write_text("text")
        (branch / "link").symlink_to(branch / "file")
        (branch / "top").symlink_to(str(branch))
        assert (branch / "link").read_text() == (branch / "top/file").read_text() == "text"
        assert (branch / "link").resolve() == branch / "file"
        for link in (fs.root / "link", fs.branch("tr") / "other"):
            with pytest.raises(OSError, match="another tree"):
                link.symlink_to(branch / "file")
        fs.promote("try")
        assert (fs.root / "link").read_text() == "text"
