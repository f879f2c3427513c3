"""A fork shows its origin's tree as it was, whatever either of them does afterwards."""

import os
import random
import shutil

import pytest

import fusefs
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import forking
from fusefs.jobs import Job
from fusefs.storage.location import open_page_io
from tests.forks.trees import FILES, change, contents, only_reading, run


def used_bytes(image):
    with fusefs.open(image, readonly=True) as fs:
        return fs.info()["used_bytes"]


def test_a_fork_shows_all_and_stores_only_the_range_that_is_written(origin, fork):
    before = used_bytes(fork)
    assert os.path.getsize(fork) < 5 << 20
    with fusefs.open(fork) as fs, fusefs.open(origin, readonly=True) as theirs:
        assert contents(fs.root) == FILES
        assert (fs.root / "large").stat() == (theirs.root / "large").stat()
        with (fs.root / "large").open("r+b") as file:
            file.seek(300_000)
            file.write(b"changed")
        assert (fs.root / "large").read_bytes()[299_999:300_008] == (
            FILES["large"][299_999:300_000] + b"changed" + FILES["large"][300_007:300_008]
        )
        assert contents(theirs.root) == FILES
    assert used_bytes(fork) - before < 100_000
    run("fsck", fork)


@pytest.mark.parametrize("seed", range(2))
def test_both_change_at_random_and_the_fork_is_then_filled(origin, fork, seed):
    chance, mine, theirs, kept = random.Random(seed), dict(FILES), dict(FILES), {}
    for turn in range(3):
        for image, model in ((fork, mine), (origin, theirs)):
            with fusefs.open(image) as fs:
                for _ in range(25):
                    change(fs.root, model, chance)
                    if not chance.randrange(5):
                        fs.sync()
                if image == fork:
                    fs.snapshot(f"turn{turn}")
                    kept[f"turn{turn}"] = dict(model)
                else:
                    fs.compact()
        run("fsck", fork)
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == mine
    run("fork", "fill", fork)
    run("fsck", origin)
    os.unlink(origin)
    run("fsck", fork)
    with fusefs.open(fork) as fs:
        assert "origin" not in fs.info()
        assert contents(fs.root) == mine
        assert {name: contents(fs.root / ".snapshots" / name) for name in kept} == kept


def test_filling_keeps_what_the_trees_share_and_detaches(origin, fork):
    with fusefs.open(fork) as fs:
        for number in range(5):
            (fs.root / "large").clone(fs.root / f"top1/clone{number}")
            fs.snapshot(f"s{number}")
    run("fork", "fill", fork)
    assert used_bytes(fork) < used_bytes(origin) + 300_000
    run("fork", "create", origin, fork.with_name("next.img"), "--name", "mine")


@pytest.mark.parametrize("has_pushed", [False, True])
def test_filling_a_copy_leaves_the_other_its_origin(origin, tmp_path, capsys, has_pushed):
    first, copy = tmp_path / "first.img", tmp_path / "copy.img"
    run("fork", "create", origin, first)
    shutil.copy(first, copy)
    filled, other = (first, copy) if has_pushed else (copy, first)
    if has_pushed:
        run("pull", copy)
        with fusefs.open(copy) as fs:
            (fs.root / "large").chmod(0o600)
            with pytest.warns(UserWarning, match="this is a copy of"):
                fs.push()
    run("fork", "fill", filled)
    assert "stays attached" in capsys.readouterr().err
    with fusefs.open(other) as fs:
        assert contents(fs.root) == FILES
    run("fork", "fill", other)
    capsys.readouterr()
    run("fork", "list", origin)
    assert capsys.readouterr().out == ""


def test_writers_go_on_while_it_is_filled(origin, fork):
    chance, model = random.Random(1), dict(FILES)
    with fusefs.open(fork) as fs, Job(forking.fill(fs._session.image.fs)) as job:
        for count, _ in enumerate(job):
            if count < 150:
                change(fs.root, model, chance)
            if count == 8:
                fs.snapshot("early")
                early = dict(model)
    os.unlink(origin)
    run("fsck", fork)
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == model
        assert contents(fs.root / ".snapshots/early") == early


def test_a_fill_that_is_stopped_loses_nothing_and_goes_on_later(origin, fork):
    for steps in (12, 40):
        with FileSystem.open(open_page_io(str(fork), writable=True)) as fs:
            with Job(forking.fill(fs)) as job:
                assert len(list(zip(range(steps), job, strict=False))) == steps
            assert fs.origin
        run("fsck", fork)
    run("fork", "fill", fork)
    os.unlink(origin)
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == FILES


@pytest.mark.parametrize("is_attached", [True, False])
def test_what_it_rests_on_outlives_the_upkeep_of_its_origin(
    origin, tmp_path, monkeypatch, is_attached
):
    fork = tmp_path / "fork.img"
    run("snapshot", "create", origin, "v1")
    if is_attached:
        run("fork", "create", origin, fork, "--from", "v1")
        run("snapshot", "delete", origin, "v1")
    else:
        with only_reading(monkeypatch):
            run("fork", "create", origin, fork)
        run("snapshot", "rename", origin, "v1", "first")
    with fusefs.open(fork) as fs:
        for name in ("twin", "top0/twin"):  # Its own leaves then link to the blocks of both.
            (fs.root / name).clone(fs.root / f"{name}-too")
    run("set", origin, "dedup=on", "compress=zstd:3", "-y")
    run("rewrite", origin)
    with fusefs.open(origin) as fs:
        for path in list(fs.root.iterdir()):
            path.rmtree() if path.is_dir() else path.unlink()
        fs.prune(keep="last:1")
        (fs.root / "other").write_bytes(os.urandom(2 << 20))
        fs.compact()
    run("set", origin, "dedup=off", "-y")
    run("rewrite", origin)
    run("fsck", origin)
    run("fsck", fork)
    with fusefs.open(fork) as fs:
        clones = dict.fromkeys(("twin-too", "top0/twin-too"), FILES["twin"])
        assert contents(fs.root) == FILES | clones


@pytest.mark.parametrize("cause", ["dedup", "fill"])
def test_the_same_bytes_under_another_name_are_no_change(origin, fork, cause):
    with fusefs.open(fork) as fs:
        (fs.root / "own").write_bytes(b"own")  # Its leaf has the links of both twins.
    if cause == "dedup":
        run("set", origin, "dedup=on", "-y")
        run("rewrite", origin)
    else:
        io = open_page_io(str(fork), writable=True)
        with FileSystem.open(io) as fs, Job(forking.fill(fs)) as job:
            assert any(step.done > sum(map(len, FILES.values())) for step in job)
    theirs = {"twin": b"theirs", "top0/twin": b"theirs too"}
    with fusefs.open(origin) as fs:
        for name, data in theirs.items():
            (fs.root / name).write_bytes(data)
    run("push", fork)
    run("pull", fork)
    run("fork", "fill", fork)
    for image in (origin, fork):
        run("fsck", image)
        with fusefs.open(image) as fs:
            assert contents(fs.root) == FILES | theirs | {"own": b"own"}


@pytest.mark.parametrize("path", ["beside", "elsewhere/written"])
def test_filling_the_first_leaves_a_copy_its_origin(origin, tmp_path, capsys, path):
    first, copy = tmp_path / "first.img", tmp_path / path
    run("fork", "create", origin, first)
    copy.parent.mkdir(exist_ok=True)
    shutil.copy(first, copy)
    if copy.parent != tmp_path:
        run("snapshot", "create", copy)
    run("fork", "fill", first)
    assert f"stays attached for {copy}" in capsys.readouterr().err
    run("fork", "fill", copy)
    assert "is detached" in capsys.readouterr().err
