"""Power cuts, damage, a full disk and a lost origin cost a fork nothing that it had accepted."""

import errno
import os
import random

import pytest

import fusefs
from fusefs.fs.history import forking, snapshots
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.inode import ROOT
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.jobs import finish
from fusefs.storage import MemoryPageIO
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.forks.trees import FILES, change, contents, run
from tests.model.driver import open_volume, problems_in
from tests.model.state import volume_state


def test_a_cut_at_any_io_leaves_a_state_that_was_reached(fork):
    io, rng = FaultyPageIO(fork.read_bytes()), random.Random(0)
    fs = open_volume(io)
    states = [(0, volume_state(fs))]
    for work in (
        lambda: content.write(fs.main, resolve(ImageTree(fs.main), b"large"), 70_000, b"new"),
        lambda: snapshots.take(fs, b"one", fs.main, if_changed=False, automatic=False),
        lambda: namespace.unlink(fs.main, fs.main.inode(ROOT), b"twin"),
        lambda: finish(forking.fill(fs)),
    ):
        work()
        fs.sync()
        states.append((len(io.events), volume_state(fs)))
    fs.close()
    for cut in io.cuts():
        image = cut.image(rng, rng.choice(list(Fate)))
        assert not problems_in(image), cut.position
        promised = max(at for at, (end, _) in enumerate(states) if end <= cut.position)
        with open_volume(MemoryPageIO(image)) as found:
            assert volume_state(found) in [state for _, state in states[promised : promised + 2]]


@pytest.mark.parametrize("seed", range(2))
def test_with_no_origin_a_change_fails_at_once_or_is_kept(origin, fork, seed):
    chance, model = random.Random(seed), dict(FILES)
    with fusefs.open(fork) as fs:
        for _ in range(4):
            change(fs.root, model, chance)
    away, refused = origin.rename(origin.with_name("away")), 0
    with fusefs.open(fork) as fs:
        for _ in range(150):
            try:
                change(fs.root, model, chance)
            except OSError as error:
                assert "origin" in error.strerror
                refused += 1
            fs.sync()
    assert 0 < refused < 150
    away.rename(origin)
    run("fsck", fork)
    with fusefs.open(fork) as fs:
        assert contents(fs.root) == model


def test_a_branch_may_have_open_files_with_no_name(fork):
    with fusefs.open(fork) as fs:
        fs.branch("side")
        with (path := fs.root / ".branches/side/large").open("rb") as file:
            path.unlink()
            fs.sync()
            assert file.read() == FILES["large"]
    run("fsck", fork)


def damage(image, piece):
    data = bytearray(image.read_bytes())
    data[data.index(piece)] ^= 1
    image.write_bytes(data)


def test_a_repair_gives_up_only_what_is_damaged_in_the_fork(fork):
    own = os.urandom(50_000)
    with fusefs.open(fork) as fs:
        (fs.root / "top1/own").write_bytes(own)
        fs.snapshot("one")
    damage(fork, own[:32])
    run("fsck", fork, code=4)
    run("fsck", "-y", fork, code=1)
    run("fsck", fork)
    with fusefs.open(fork) as fs:
        assert fs.info()["origin"]["attached_as"] == "mine"
        assert FILES.items() <= contents(fs.root).items()


def test_a_repair_mends_the_loss_of_any_one_node(origin, fork):
    chance, model = random.Random(5), dict(FILES)
    with fusefs.open(fork) as fs:
        for name in ("one", "two"):
            change(fs.root, model, chance)
            fs.snapshot(name)
    sound = fork.read_bytes()
    with open_volume(MemoryPageIO(sound)) as fs:
        leaves = fs.store.layers.blocks.keys.by_leaf()
        nodes = [it for leaf in leaves for page_id, it in leaf if it.is_metadata and page_id >> 24]
    assert len(nodes) > 4
    for entry in nodes:
        data = bytearray(sound)
        for offset in entry.places:
            data[offset] ^= 1
        fork.write_bytes(data)
        run("fsck", "-y", fork, code=1)
        run("fsck", fork)
        with fusefs.open(fork) as fs:
            contents(fs.root)


def test_damage_in_the_origin_is_told_as_that(origin, fork, capsys):
    damage(origin, FILES["large"][:32])
    for line in (["cat", fork, "large"], ["fork", "fill", fork]):
        run(*line, code=1)
        assert "run `fusefs scrub` on the origin" in capsys.readouterr().err
    run("fsck", fork)
    with fusefs.open(origin) as fs:
        (fs.root / "large").unlink()  # Only the fork's base has it now, and is repaired in place.
    run("fsck", origin, code=4)
    assert "a repair takes its origin from fork 'mine'" in capsys.readouterr().out
    run("fsck", "-y", origin, code=1)
    run("cat", fork, "large", code=1)
    assert "no longer has the attached fork" in capsys.readouterr().err


def test_a_fill_that_finds_no_room_leaves_a_fork(origin, tmp_path):
    with fusefs.open(origin) as fs:
        (fs.root / "huge").write_bytes(huge := os.urandom(6 << 20))
    run("fork", "create", origin, fork := tmp_path / "fork.img")
    run("resize", fork, "5M")
    with fusefs.open(fork) as fs:
        with pytest.raises(OSError) as raised:
            finish(forking.fill(fs._session.image.fs))
        assert raised.value.errno == errno.ENOSPC
        assert contents(fs.root) == FILES | {"huge": huge}
    run("resize", fork, "none")
    run("fork", "fill", fork)
    run("fsck", fork)
