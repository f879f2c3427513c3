"""File data that is kept twice."""

import errno
import logging
import random

import pytest

from fusefs.fs.check import Mode, check
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.inode import ROOT
from fusefs.fs.rewriting import rewrite
from fusefs.jobs import finish
from fusefs.storage.errors import PassphraseError
from fusefs.storage.file_block.header import change_passphrase
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.fs.check.images import (
    at,
    contents,
    editing,
    entries_of,
    flipped,
    noise,
    problems,
    put,
    repaired,
    sample,
)
from tests.model.driver import PASSPHRASE, Data, Options, open_volume

MIB = 1 << 20
TWICE = Options(twice=True)
SEALED = Options(dedup=True, encrypt=True, twice=True)


def overwritten(image, start, filler=None):
    damaged = bytearray(image)
    size = len(damaged[start : start + MIB])
    damaged[start : start + MIB] = noise(size, start) if filler is None else filler * size
    return damaged


def near_copies(image):
    entries = entries_of(image).items()
    return [name for name, entry in entries if not (entry.mirrored and entry.is_far_apart)]


def churn(volume, rng, rounds):
    for _ in range(rounds):
        name = f"/file{rng.randrange(8)}"
        if namespace.lookup(volume.main, volume.main.inode(ROOT), name[1:].encode()):
            namespace.unlink(volume.main, volume.main.inode(ROOT), name[1:].encode())
        data = Data(rng.choice(["noise", "text"]), rng.randrange(900_000), rng.randrange(99))
        put(volume.main, name, bytes(data))
        rng.choice([volume.sync, volume.checkpoint, volume.flush])()


def scrubbed(image):
    io = MemoryPageIO(image)
    with editing(io) as volume:
        assert all(problem.repaired for problem in finish(check(volume, heal=True)).problems)
    assert not problems(io.data)
    return io.data


@pytest.mark.sweep
@pytest.mark.parametrize("options", [TWICE, SEALED], ids=str)
@pytest.mark.parametrize("is_later", [False, True], ids=["mkfs", "set and rewrite"])
def test_no_run_of_a_mebibyte_holds_anything_alone(options, is_later):
    io, rng = MemoryPageIO(sample(options._replace(twice=not is_later))), random.Random(1)
    with editing(io) as volume:
        churn(volume, rng, 20)
        if is_later:
            volume.change_settings({"copies": "2"})
            finish(rewrite(volume))
        churn(volume, rng, 10)
        finish(volume.compact())
    image, expected = bytes(io.data), contents(io.data)
    assert not near_copies(image)
    assert not problems(image)
    menders = [scrubbed, lambda bad: repaired(bad)[0], lambda bad: repaired(bad, Mode.PREEN)[0]]
    starts = [0, 0, 0, 4096, 8192, 140_000, *range(300_000, len(image), 900_001)]
    for index, start in enumerate(starts):
        damaged = overwritten(image, start, b"\0" if index % 2 else None)
        assert contents(damaged) == expected, start
        assert not any(problem.lossy for problem in problems(damaged)), start
        assert contents(menders[index % 3](damaged)) == expected, start


def test_what_was_synced_survives_a_crash_and_a_lost_run_together():
    io = MemoryPageIO()
    volume = TWICE.create(io)
    for number in range(40):
        put(volume.main, f"/{number}", noise(150_000 if number % 13 == 12 else 3000, number))
        volume.sync()
    assert volume.store.statistics()["journal"]["records"] > 20
    expected = contents(io.data)
    assert len(expected) == 41
    for start in range(0, len(io.data), 400_000):
        assert contents(overwritten(io.data, start)) == expected, start
    assert contents(repaired(overwritten(io.data, 0))[0]) == expected


def test_an_image_at_its_cap_keeps_the_copies_apart_and_heals():
    io, rng = MemoryPageIO(), random.Random(2)
    with Options(compress=False, twice=True).create(io, max_bytes=100 * MIB) as volume:
        root, data = volume.main.inode(ROOT), noise(MIB // 2)
        for lap in range(2):
            with pytest.raises(OSError) as caught:
                for number in range(9999):
                    put(volume.main, f"/{lap}-{number}", data[: rng.randrange(MIB // 2) >> lap * 3])
            assert caught.value.errno == errno.ENOSPC
            assert volume.usage().used_bytes > 85 * MIB
            for name in () if lap else range(0, number, 9):
                namespace.unlink(volume.main, volume.main.inode(root.number), b"0-%d" % name)
    assert not near_copies(io.data)
    assert contents(scrubbed(overwritten(io.data, 50 * MIB))) == contents(io.data)


@pytest.mark.parametrize("options", [TWICE, SEALED], ids=str)
def test_a_read_returns_the_good_copy_mends_the_other_and_logs_it(options, caplog):
    image = sample(options)
    data = [entry for (kind, _), entry in entries_of(image).items() if kind == "data"]
    io = MemoryPageIO(flipped(image, *(entry.offset + 5 for entry in data)))
    before = len(problems(io.data))
    with caplog.at_level(logging.WARNING), editing(io) as volume:
        assert (
            content.read(volume.main, at(volume.main, "/docs/big"), 9, 9) == noise(140_000, 1)[9:18]
        )
        assert volume.dirty
        volume.checkpoint()
        assert not volume.dirty
    assert "one copy of block" in caplog.text
    assert before == len(data) == len(problems(io.data)) + 1


def test_passwd_changes_the_far_header_too():
    io = MemoryPageIO(sample(SEALED))
    change_passphrase(io, lambda: PASSPHRASE, lambda: "new")
    with pytest.raises(PassphraseError):
        open_volume(MemoryPageIO(overwritten(io.data, 0)))
    open_volume(MemoryPageIO(overwritten(io.data, 0)), "new").close()


def test_an_image_that_is_cut_before_its_far_pages_is_repaired():
    image, _ = repaired(sample(TWICE)[:MIB])
    assert contents(overwritten(image, 0)) == contents(image)
