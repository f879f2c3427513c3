"""Checking a volume that changes between the steps."""

import random

import pytest

from fusefs.fs.check import check
from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.jobs import finish
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.fs.check.images import (
    at,
    contents,
    editing,
    entries_of,
    interleaved,
    noise,
    problems,
    put,
    sample,
)
from tests.model.driver import Options, open_volume


@pytest.mark.parametrize("options", [Options(), Options(False, True, True)], ids=str)
def test_changes_between_the_steps_raise_no_false_alarm(options):
    io, rng = MemoryPageIO(sample(options, small_files=200)), random.Random(0)
    doomed = [b"%04d" % number for number in range(200)]
    with editing(io) as volume:
        tree = volume.main

        def churn():
            for name in (doomed.pop() for _ in range(min(20, len(doomed)))):
                namespace.unlink(tree, at(tree, "/many"), name)
            content.write(tree, at(tree, "/docs/big"), 0, rng.randbytes(140_000))
            for kind in (Kind.SNAPSHOT, Kind.BRANCH):
                for record in snapshots.records(volume, kind):
                    snapshots.delete(volume, kind, record.name)
            volume.sync()
            if rng.random() < 0.3:
                finish(volume.compact())

        report = interleaved(check(volume, heal=True), churn)
        assert (report.problems, report.files) == ([], 209)
        assert not doomed
        assert not volume.store.layers.blocks.extent_map.held
    assert not problems(io.data)


def test_damage_is_seen_past_the_caches_and_healed_while_the_volume_changes():
    io = MemoryPageIO(sample())
    with editing(io) as volume:
        finish(check(volume))
        entries = [entry for entry in entries_of(io.data).values() if entry.mirrored]
        for offset in [10, *(entry.offset for entry in entries)]:
            io.data[offset] ^= 1
        report = interleaved(
            check(volume, heal=True),
            lambda: content.write(volume.main, at(volume.main, "/new"), 0, noise(9000, 3)),
        )
        assert [problem.repaired for problem in report.problems] == [True] * (1 + len(entries))
        assert not finish(check(volume)).problems
    assert contents(io.data) == contents(sample())


def test_a_read_only_volume_is_checked_with_its_journal_and_not_written():
    image = sample(journal=True)
    io = MemoryPageIO(image, writable=False)
    with open_volume(io) as volume:
        report = finish(check(volume))
    assert (report.problems, report.files, io.data) == ([], 72, image)


def test_a_write_that_needs_the_held_space_gets_it_and_the_scrub_still_ends():
    with Options().create(MemoryPageIO(), max_bytes=8 << 20) as volume:
        tree = volume.main
        put(tree, "/old", noise(5 << 20))
        volume.checkpoint()
        job = check(volume)
        next(job)
        namespace.unlink(tree, tree.inode(ROOT), b"old")
        put(tree, "/new", noise(5 << 20, 1))
        assert not finish(job).problems
        assert not finish(check(volume)).problems


@pytest.mark.parametrize("twice", [False, True])
def test_a_scrub_finds_damage_beside_a_writer_that_never_leaves_it_room(twice):
    io, data, turns = MemoryPageIO(), noise(1 << 20), []
    with Options(twice=twice).create(io, max_bytes=(8 << 20) << twice) as volume:
        tree = volume.main
        put(tree, "/kept", data)
        put(tree, "/busy", noise(4 << 20, 1))
        volume.checkpoint()
        io.data[io.data.index(data[:64])] ^= 1

        def overwrite():
            namespace.unlink(tree, tree.inode(ROOT), b"busy")
            put(tree, "/busy", noise(4 << 20, 2 + len(turns)))
            turns.append(bool(volume.store.layers.blocks.extent_map.held))

        (problem,) = interleaved(check(volume), overwrite).problems
        assert len(turns) > 2
        assert not any(turns)
        assert problem.bad_copy if twice else (problem.path, problem.lossy) == ("/kept", True)


def test_an_abandoned_scrub_holds_no_space():
    with editing(MemoryPageIO(sample())) as volume:
        job = check(volume)
        next(job)
        assert volume.store.layers.blocks.extent_map.held
        job.close()
        assert not volume.store.layers.blocks.extent_map.held
