"""Paths, held against pathlib's on a folder of the host."""

import copy
import errno
import os
import pathlib
import pickle
import random
import stat
import sys
from functools import partial

import pytest

import fusefs
from tests.library.images import contents

NAMES = ["a", "a", "b", "b", "c.txt", ".d", "\udcff é\n"]
PATTERNS = ["*", "*/", "**", "**/*.txt", "*/*", "a/*", "[ab]/?", "a/**/b*", ".*", "a/../*"]


def random_path(rng):
    names = [rng.choice(NAMES) for _ in range(rng.choice((1, 1, 1, 2, 2, 3)))]
    return "/".join(names + rng.choices(([], ["x" * 256], [".."]), (40, 1, 1))[0])


def random_operation(rng):
    path, other, flag = random_path(rng), random_path(rng), rng.random() < 0.5
    data, pattern = rng.randbytes(rng.choice((0, 5, 3000))), rng.choice(PATTERNS)
    mode, target = (
        rng.choice(["r", "w", "a", "x", "r+", "a+"]),
        "/".join(rng.sample(NAMES, 1 + flag)),
    )

    def use_file(root):
        with (root / path).open(mode + "b") as file:
            return file.tell(), file.write(data) if file.writable() else file.read()

    def status(root):
        found = (root / path).stat(follow_symlinks=flag)
        is_folder = stat.S_ISDIR(found.st_mode)
        return found.st_mode, is_folder or (found.st_size, found.st_nlink), found.st_uid

    def kinds(root):
        place = root / path
        if isinstance(place, pathlib.Path):  # From Python 3.14 these hide every error. Ours do not.
            try:
                place.stat()
            except OSError as error:
                if error.errno == errno.ENAMETOOLONG:
                    raise
        return place.exists(), place.is_dir(), place.is_file(), place.is_symlink()

    def glob(root):
        return sorted(str(found.relative_to(root)) for found in root.glob(pattern))

    def resolve(root):
        (root / path).stat()
        return str((root / path).resolve(strict=flag).relative_to(root))

    def link(root):
        if isinstance(root, pathlib.Path):  # From Python 3.14 its own follows a symlink.
            return os.link(root / other, root / path, follow_symlinks=False)
        return (root / path).hardlink_to(root / other)

    operations = [
        use_file,
        status,
        kinds,
        glob,
        resolve,
        lambda root: (root / path).mkdir(),
        lambda root: (root / path).mkdir(0o750, parents=True, exist_ok=flag),
        lambda root: (root / path).write_bytes(data),
        lambda root: (root / path).read_bytes(),
        lambda root: (root / path).touch(0o640, exist_ok=flag),
        lambda root: (root / path).unlink(missing_ok=flag),
        lambda root: (root / path).rmdir(),
        lambda root: (root / path).rename(root / other).name,
        lambda root: (root / path).symlink_to(target),
        link,
        lambda root: str((root / path).readlink()),
        lambda root: (root / path).chmod(0o700 | len(data) & 0o77),
        lambda root: (root / path).samefile(root / other),
        lambda root: sorted(child.name for child in (root / path).iterdir()),
    ]
    index = rng.randrange(len(operations))
    return operations[index], (index, path, other, flag, mode, pattern)


def outcome(operation, root):
    try:
        return operation(root)
    except OSError as error:
        names = [str(name).removeprefix(str(root)) for name in (error.filename, error.filename2)]
        return type(error), error.errno, names


@pytest.mark.skipif(sys.platform != "linux", reason="the errors are Linux's")
@pytest.mark.parametrize("seed", range(12))
def test_random_operations_end_as_they_do_on_the_host(volume, tmp_path, seed):
    rng = random.Random(seed)
    for round_number in range(8):
        host, inside = tmp_path.resolve() / str(round_number), volume.root / str(round_number)
        host.mkdir()
        inside.mkdir()
        for _ in range(150):
            operation, details = random_operation(rng)
            assert outcome(operation, inside) == outcome(operation, host), details
        assert contents(inside) == contents(host)


def test_the_pure_half_is_pathlibs(volume):
    path, pure = volume.root / "a//b/./c.tar.gz", pathlib.PurePosixPath("/a/b/c.tar.gz")
    for name in ("name", "stem", "suffix", "suffixes", "parts", "anchor"):
        assert getattr(path, name) == getattr(pure, name)
    assert list(map(str, path.parents)) == list(map(str, pure.parents))
    assert str(path.with_suffix(".xz").with_stem("d")) == "/a/b/d.xz"
    assert path.relative_to(path.parents[1]) == pathlib.PurePosixPath("b/c.tar.gz")
    assert path.match("b/*.gz") and path.is_relative_to("/a") and path.parent < path
    assert {path, volume.root / pure} == {path}


def test_joining_text_gives_what_pathlib_does(volume):
    rng = random.Random(0)
    for _ in range(3000):
        first, second = ("".join(rng.choices("a./\n", k=rng.randrange(6))) for _ in "12")
        ours, theirs = volume.root / first / second, pathlib.PurePosixPath("/") / first / second
        assert (str(ours), ours.parts) == (str(theirs), theirs.parts)


def test_a_path_is_never_taken_for_one_of_the_host(volume, tmp_path):
    path = volume.root / "file"
    path.touch()
    with pytest.raises(TypeError):
        os.stat(path)
    with fusefs.open(tmp_path / "other.img", create=True) as other:
        assert other.root != volume.root
        for target in (tmp_path / "file", other.root / "file"):
            with pytest.raises(OSError) as caught:
                path.rename(target)
            assert caught.value.errno == errno.EXDEV


def test_no_symlink_or_dot_dot_leaves_its_tree(volume):
    (volume.root / "etc").mkdir()
    (volume.root / "etc/passwd").write_text("then")
    (volume.root / "link").symlink_to("/../etc/passwd")
    old = volume.snapshot("old")
    (volume.root / "../../link").write_text("now")
    assert (volume.root / "etc/passwd").read_text() == "now"
    assert (old / "link").read_text() == "then"
    assert (old / "link").resolve() == old / "etc/passwd"
    assert old.resolve() == old
    assert (volume.root / "etc/../none/x").resolve() == volume.root / "none/x"


def test_a_reader_that_knows_its_folders_finds_what_a_writer_does(location):
    def outcomes(root):
        tops, names = ("/", "/d/", "/to-d/", "/d/../", "/.snapshots/s/", "/.snapshots/s/d/"), "fl.x"
        found = []
        for path in [root / (top + name) for top in tops for name in (*names, "..", "x" * 256)] * 2:
            try:
                found.append((path.read_bytes(), path.is_symlink()))
            except OSError as error:
                found.append((error.errno, error.filename))
        return found

    with fusefs.open(location, create=True) as volume:
        root = volume.root
        (root / "d").mkdir()
        (root / "to-d").symlink_to("d")
        (root / "d/l").symlink_to("../f")
        for name in ("f", "d/f"):
            (root / name).write_text(name)
        volume.snapshot("s")
        (root / "d/f").write_text("newer")
        wanted = outcomes(root)
    with fusefs.open(location, readonly=True) as volume:
        assert outcomes(volume.root) == wanted


def test_a_null_byte_is_refused(volume):
    assert not (volume.root / "a\0").exists()
    with pytest.raises(ValueError, match="null"):
        (volume.root / "a\0").write_bytes(b"")


@pytest.mark.parametrize("top_down", [True, False])
def test_walk_goes_in_order_and_follows_no_symlink(volume, top_down):
    (volume.root / "a/b").mkdir(parents=True)
    (volume.root / "a/file").touch()
    (volume.root / "a/up").symlink_to("..")
    found = [(str(path), *names) for path, *names in volume.root.walk(top_down)]
    expected = [("/", ["a"], []), ("/a", ["b"], ["file", "up"]), ("/a/b", [], [])]
    assert found == (expected if top_down else expected[::-1])


def test_walk_can_be_pruned_and_reports_errors(volume):
    (volume.root / "a/b").mkdir(parents=True)
    assert len([folders.clear() for _, folders, _ in volume.root.walk()]) == 1
    errors = []
    assert not list((volume.root / "none").walk(on_error=errors.append))
    assert [error.filename for error in errors] == ["/none"]


def test_depth_is_not_bounded_by_recursion(volume, request):
    request.addfinalizer(partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(200)
    deep = volume.root / ("d/" * 200)
    deep.mkdir(parents=True)
    (deep / "file").touch()
    assert list(volume.root.rglob("file")) == [deep / "file"]
    (volume.root / "d").rmtree()
    assert volume.info()["files"] == 1


def test_times_owners_and_xattrs_last(location):
    with fusefs.open(location, create=True) as volume:
        path = volume.root / "file"
        path.touch()
        path.chown(12, 34)
        path.chown(-1, 56)
        path.setxattr("user.a", b"\0" * 9000)
        path.setxattr("user.b", b"")
        path.removexattr("user.a")
        path.utime(ns=(-1, 1_700_000_000_123_456_789))
    with fusefs.open(location, readonly=True) as volume:
        path = volume.root / "file"
        found = path.stat()
        assert (found.st_uid, found.st_gid) == (12, 56)
        assert (found.st_atime_ns, found.st_mtime_ns) == (-1, 1_700_000_000_123_456_789)
        assert found.st_mtime == pytest.approx(1_700_000_000.123456789, abs=1e-6)
        assert (path.listxattr(), path.getxattr("user.b")) == (["user.b"], b"")
        with pytest.raises(OSError) as caught:
            path.getxattr("user.a")
        assert (caught.value.errno, caught.value.filename) == (errno.ENODATA, "/file")


def test_a_clone_shares_data_and_then_goes_its_own_way(volume):
    data = random.Random(0).randbytes(2 << 20)
    (volume.root / "a").mkdir()
    (volume.root / "a/file").write_bytes(data)
    copy = (volume.root / "a").clone("b")
    assert volume.info()["used_bytes"] < 3 << 20
    (volume.root / "a/file").write_bytes(b"new")
    assert (copy / "file").read_bytes() == data


@pytest.mark.parametrize(
    ("target", "code"),
    [
        *((taken, errno.EEXIST) for taken in ("/", "/file", "/..", "/.branches/b")),
        ("/missing/..", errno.ENOENT),
        ("/.branches/missing", errno.ENOENT),
        ("/file/copy", errno.ENOTDIR),
    ],
)
def test_a_refused_clone_names_both_paths(volume, target, code):
    (volume.root / "file").touch()
    volume.branch("b")
    with pytest.raises(OSError, match="/file") as caught:
        (volume.root / "file").clone(target)
    assert (caught.value.errno, caught.value.filename2) == (code, target)


def test_a_path_can_be_copied_but_not_pickled(volume):
    settings = {"output": volume.root / "file"}
    assert copy.deepcopy(settings) == settings
    with pytest.raises(TypeError, match="an open image cannot be pickled"):
        pickle.dumps(settings)


@pytest.mark.parametrize("name", ["a\0", "\ud800"])
def test_an_impossible_name_does_not_exist(volume, name):
    assert not (volume.root / name).exists()
