"""`log` and `restore`, against plain dictionaries of what each snapshot holds."""

import errno
import random
import stat
from contextlib import suppress
from itertools import pairwise

import pytest

import fusefs
from fusefs.cli import main
from fusefs.fs.tree import same

NAMES = "abc"


def state(top):
    """Each path at or below `top`, with what a version is made of."""
    if not top.exists(follow_symlinks=False):
        return None
    mode = top.lstat().st_mode
    if stat.S_ISLNK(mode):
        return str(top.readlink())
    xattrs = {name: top.getxattr(name) for name in top.listxattr()}
    if stat.S_ISDIR(mode):
        return mode, xattrs, {child.name: state(child) for child in top.iterdir()}
    return mode, xattrs, top.read_bytes()


def some_path(rng):
    return "/".join(rng.choices(NAMES, k=rng.choice((1, 1, 2, 2, 3))))


def change(rng, root):
    path, other = root / some_path(rng), root / some_path(rng)
    with suppress(OSError):
        match rng.randrange(11):
            case 0:
                path.rmtree() if path.is_dir() else path.unlink()
            case 1 | 2:
                path.mkdir(parents=True)
            case 3:
                path.rename(other)
            case 4:
                path.hardlink_to(other)
            case 5:
                path.chmod(rng.choice((0o700, 0o755)))
            case 6:
                path.setxattr("user.note", rng.choice((b"1", b"2")))
            case 7:
                path.symlink_to("/nowhere/at/all")
            case 8:
                with path.open("r+b") as file:
                    file.seek(rng.randrange(90_000))
                    file.write(rng.choice((b"x", b"\0")))
            case _:
                path.write_bytes(rng.choice((b"x", b"y")) * rng.choice((0, 5, 100_000)))


def without(tree, path):
    name, _, rest = path.partition("/")
    children = dict(tree[2])
    if rest and isinstance(children.get(name), tuple):
        children[name] = without(children[name], rest)
    else:
        children.pop(name, None)
    return *tree[:2], children


@pytest.mark.parametrize("seed", range(16))
def test_log_and_restore_agree_with_the_model(seed, image, monkeypatch):
    rng = random.Random(seed)
    if seed % 2:  # Small trees would always be walked.
        walk = same._by_walking
        monkeypatch.setattr(same, "_by_walking", lambda *both: after_a_while(walk(*both)))
    with fusefs.open(image) as fs:
        for _ in range(14):
            for _ in range(rng.randrange(12)):
                change(rng, fs.root)
            fs.snapshot()
            path = some_path(rng)
            held = {name: state(top / path) for name, top in reversed(fs.snapshots().items())}
            held = {name: version for name, version in held.items() if version is not None}
            if not held:
                continue
            listed = [held[version.snapshot] for version in fs.log(path)]
            assert listed[0] == next(iter(held.values()))
            assert all(version in listed for version in held.values())
            assert all(newer != older for newer, older in pairwise(listed))
            check_restore(fs, path, held, rng.choice([None, *held]))
            if rng.random() < 0.3:
                name, top = rng.choice(list(fs.snapshots().items()))
                fs.restore("/", snapshot=name)
                assert state(fs.root) == state(top)
    assert main(["fsck", str(image)]) == 0


def after_a_while(steps):
    yield from [False] * 500
    yield from steps


def check_restore(fs, path, held, name):
    before, present, names = state(fs.root), state(fs.root / path), list(fs.snapshots())
    has_parent = (fs.root / path).parent.is_dir()
    wanted = held[name] if name else next((old for old in held.values() if old != present), None)
    try:
        kept_as = fs.restore(path, snapshot=name)
    except OSError as error:
        assert error.errno == (errno.ENOENT if wanted is None else errno.ENOTDIR)
        assert wanted is None or not has_parent
        assert (state(fs.root), list(fs.snapshots())) == (before, names)
        return
    assert state(fs.root / path) == wanted
    assert (kept_as is None) == (wanted == present)
    assert kept_as is None or state(fs.snapshots()[kept_as]) == before
    assert not has_parent or without(state(fs.root), path) == without(before, path)


def test_a_restore_shares_data_and_brings_back_times_links_and_parents(image):
    with fusefs.open(image) as fs:
        folder = fs.root / "top/folder"
        folder.mkdir(parents=True)
        folder.parent.chmod(0o711)
        (folder / "a").write_bytes(random.Random(0).randbytes(4 << 20))
        (folder / "a").utime(ns=(1, 2))
        (folder / "b").hardlink_to(folder / "a")
        fs.snapshot("good")
        folder.parent.rmtree()
        used_bytes = fs.info()["used_bytes"]
        fs.restore(folder)
        assert fs.info()["used_bytes"] < used_bytes + (1 << 20)
        assert (folder / "a").samefile(folder / "b") and (folder / "a").stat().st_mtime_ns == 2
        assert folder.parent.stat().st_mode & 0o777 == 0o711


def test_one_bad_path_restores_none(image):
    with fusefs.open(image) as fs:
        (fs.root / "a").write_text("old")
        (fs.root / "z").mkdir()
        (fs.root / "z/file").touch()
        fs.snapshot("good")
        (fs.root / "a").write_text("new")
        (fs.root / "z").rmtree()
        (fs.root / "z").touch()
        for bad in ("typo", "z/file", ".snapshots", ""):
            with pytest.raises(OSError):
                fs.restore("a", bad, snapshot="good")
        assert (fs.root / "a").read_text() == "new" and list(fs.snapshots()) == ["good"]


def test_a_restore_prefers_the_tree_s_own_past_and_stops_old_writers(image):
    with fusefs.open(image) as fs:
        (fs.root / "a").write_text("main")
        fs.snapshot("good")
        (fs.branch("side") / "a").write_text("side")
        fs.snapshot("other", branch="side")
        file = (fs.root / "a").open("wb", buffering=0)
        fs.restore("a")
        with file, pytest.raises(OSError, match="open it again"):
            file.write(b"late")
        assert (fs.root / "a").read_text() == "main"
        assert [version.snapshot for version in fs.log("a")][1:] == ["other", "good"]


def test_a_folder_s_history_is_found_without_reading_the_tree(image):
    with fusefs.open(image) as fs:
        for folder in ("large", "small"):
            (fs.root / folder).mkdir()
        for number in range(3000):
            (fs.root / f"large/{number}").write_bytes(bytes([number % 256]) * 1000)
        for number in range(3):
            (fs.root / "small/file").write_text(str(number))
            fs.snapshot()
    with fusefs.open(image) as fs:
        nodes = fs._session.fs.store.layers.nodes
        assert [len(fs.log(path)) for path in ("large", "small", "small/file")] == [1, 3, 3]
        fs.restore("small")
        assert nodes.counters["loads"] < 40  # The tree has over 200.
