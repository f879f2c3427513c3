"""One damaged byte costs at most the one block of data that it hit."""

import errno
import random

import pytest

from fusefs.fs.check import Mode, check
from fusefs.fs.posix import content
from fusefs.jobs import finish
from fusefs.storage.errors import PassphraseError
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.pages.layout import HEADER_PAGES, HOME_JOURNAL, SUPERBLOCK_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.fs.check.images import (
    UNREADABLE,
    at,
    contents,
    editing,
    entries_of,
    flipped,
    problems,
    repaired,
    run_fsck,
    sample,
)
from tests.model.driver import ALL_OPTIONS, Options, open_volume

FIXED = [*HEADER_PAGES, *SUPERBLOCK_PAGES[0], *SUPERBLOCK_PAGES[1]]


def places_of(image, *, mirrored):
    rng = random.Random(0)
    return [
        offset + rng.randrange(entry.stored_bytes)
        for entry in entries_of(image).values()
        for offset in entry.places
        if entry.mirrored == mirrored
    ]


def assert_costs_at_most_one_block(image, offset, expected):
    damaged = flipped(image, offset)
    seen = contents(damaged)
    unreadable = {path for path in seen if seen[path] == UNREADABLE}
    assert {**seen, **{path: expected[path] for path in unreadable}} == expected, offset
    assert len({path.rpartition("/")[2] for path in unreadable}) <= 1, offset
    found = problems(damaged)
    assert {problem.path for problem in found if problem.lossy} == unreadable, offset
    return damaged, found


@pytest.mark.sweep
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_flip_in_metadata_costs_nothing_and_is_found_and_mended(options):
    image = sample(options)
    expected = contents(image)
    offsets = places_of(image, mirrored=True) + [page * PAGE_SIZE + 70 for page in FIXED]
    for turn, offset in enumerate(offsets):
        damaged, found = assert_costs_at_most_one_block(image, offset, expected)
        assert [(problem.bad_copy, problem.lossy) for problem in found] == [(True, False)]
        if turn % 3:
            io = MemoryPageIO(damaged)
            with editing(io) as volume:
                assert all(p.repaired for p in finish(check(volume, heal=True)).problems)
            assert not problems(io.data)
        else:
            assert contents(repaired(damaged, Mode.PREEN)[0]) == expected


@pytest.mark.sweep
@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_flip_in_data_names_each_path_that_has_the_block(options):
    image = sample(options)
    expected = contents(image)
    for offset in places_of(image, mirrored=False):
        damaged, found = assert_costs_at_most_one_block(image, offset, expected)
        assert found
        with open_volume(MemoryPageIO(damaged)) as volume:
            assert finish(check(volume, heal=True)).problems == found


@pytest.mark.sweep
@pytest.mark.parametrize("options", [Options(), Options(False, True, True)], ids=str)
def test_a_flip_in_any_page_of_an_image_with_a_journal_costs_at_most_one_block(options):
    image, rng = sample(options, journal=True, small_files=10), random.Random(1)
    expected = contents(image)
    assert "/third" in expected
    for start in range(0, len(image), PAGE_SIZE):
        if used := len(image[start : start + PAGE_SIZE].rstrip(b"\0")):
            assert_costs_at_most_one_block(image, start + rng.randrange(used), expected)


def test_the_rest_of_a_damaged_file_still_reads():
    image = sample()
    first = next(entry for entry in entries_of(image).values() if entry.raw_bytes == 65536)
    with open_volume(MemoryPageIO(flipped(image, first.offset))) as volume:
        tree, inode = volume.main, at(volume.main, "/docs/big")
        with pytest.raises(OSError, match="is damaged") as caught:
            content.read(tree, inode, 0, 1)
        assert caught.value.errno == errno.EIO
        assert content.read(tree, inode, 65536, 1 << 20) == contents(image)["/docs/big"][0][65536:]


def test_a_bad_copy_of_a_tree_node_names_a_path():
    image = sample()
    with open_volume(MemoryPageIO(image, writable=False)) as volume:
        entry = entries_of(image)["metadata", volume.main.record.root & KEY_MASK]
    assert [problem.path for problem in problems(flipped(image, entry.mirror))] == ["/"]


def test_losing_the_newest_superblock_is_refused_and_not_taken_for_an_older_tree():
    image = sample()
    for pages in SUPERBLOCK_PAGES:
        damaged = flipped(image, *(page * PAGE_SIZE + 20 for page in pages))
        with pytest.raises(OSError, match="fsck -y"):
            contents(damaged)
        assert "the latest changes may be lost" in problems(damaged)[0].message
        io = MemoryPageIO(damaged)
        assert not run_fsck(io, Mode.PREEN).problems[0].repaired
        assert io.data == damaged
        assert contents(repaired(damaged)[0]) == contents(image)


def journal_copies(image):
    first, count = HOME_JOURNAL
    starts = range(first * PAGE_SIZE, (first + count) * PAGE_SIZE, PAGE_SIZE)
    return [start + 60 for start in starts if image[start : start + 8] == b"fusefsJR"][:6]


def test_a_synced_journal_record_is_not_taken_for_a_torn_end():
    image = sample(journal=True)
    copies = journal_copies(image)
    (problem,) = problems(flipped(image, copies[2]))
    assert problem.message == "one copy of record 1 of the journal is damaged"
    damaged = flipped(image, *copies[2:4])
    with pytest.raises(OSError, match="journal is damaged"):
        contents(damaged)
    mended, found = repaired(damaged)
    assert "journal is damaged" in found[0].message
    assert contents(image).keys() - contents(mended).keys() == {"/second", "/third"}


def test_a_torn_last_record_is_no_damage():
    image = sample(journal=True)
    copies = journal_copies(image)
    assert not problems(flipped(image, copies[4]))
    assert not problems(flipped(image, *copies[4:]))


def test_swapped_encrypted_blocks_are_caught_even_with_their_checksums():
    io = MemoryPageIO(sample(Options(encrypt=True)))
    entries = entries_of(io.data).items()
    (one, first), (other, second) = [(key, e) for (_, key), e in entries if e.raw_bytes == 65536]
    with editing(io) as volume:
        volume.store.layers.blocks.keys.replace(one, second)
        volume.store.layers.blocks.keys.replace(other, first)
        volume.store.checkpoint()
    assert contents(io.data)["/docs/big"] == UNREADABLE
    lost = "131072 bytes of data are lost, between offsets 0 and 131072"
    assert (lost, "/docs/big") in [(problem.message, problem.path) for problem in problems(io.data)]


@pytest.mark.parametrize("mode", Mode)
def test_a_wrong_passphrase_is_not_damage(mode):
    image = sample(Options(encrypt=True))
    io = MemoryPageIO(image)
    with pytest.raises(PassphraseError):
        run_fsck(io, mode, passphrase="wrong")
    assert io.data == image
    with pytest.raises(OSError, match="header are damaged") as caught:
        problems(flipped(image, *(page * PAGE_SIZE + 90 for page in HEADER_PAGES)))
    assert not isinstance(caught.value, PassphraseError)
