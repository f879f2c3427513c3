"""`fsck -y` after damage that no twin can make good."""

import errno
import random
from dataclasses import replace
from unittest.mock import patch

import pytest

from fusefs.fs.check import Mode
from fusefs.fs.records import roots
from fusefs.storage.file_block.extent_map import ExtentMap
from fusefs.storage.page_id import FIRST_DATA_KEY
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.pages.layout import FIXED_PAGES, HOME_JOURNAL, SUPERBLOCK_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for
from fusefs.storage.trees.tree_node import TreeNode
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.check.images import (
    BOTH,
    UNREADABLE,
    checkpoint_of,
    contents,
    editing,
    entries_of,
    flipped,
    mkdir,
    node_entries,
    noise,
    opened,
    problems,
    put,
    repaired,
    ruined,
    run_fsck,
    sample,
)
from tests.model.driver import ALL_OPTIONS, Options


def without_first_block(image):
    return ruined(image, next(e for e in entries_of(image).values() if e.raw_bytes == 65536))


def assert_only_true_bytes(seen, expected):
    assert UNREADABLE not in seen.values()
    for path, (data, _) in seen.items():
        assert path not in expected or data == expected[path][0], path


@pytest.mark.parametrize("options", ALL_OPTIONS, ids=str)
def test_a_damaged_file_moves_to_lost_and_found_with_what_is_readable(options):
    image = sample(options)
    expected = contents(image)
    mended, found = repaired(without_first_block(image))
    data, values = expected["/docs/big"]
    for top in ("", "/.snapshots/before", "/.branches/work"):
        del expected[f"{top}/docs/big"]
        expected[f"{top}/lost+found"] = (b"", [])
        expected[f"{top}/lost+found/#5-big"] = (bytes(65536) + data[65536:], values)
        assert [problem.message for problem in found if problem.path == f"{top}/docs/big"] == [
            "65536 bytes of data are lost, between offsets 0 and 65536",
            f"moved to {top}/lost+found/#5-big",
        ]
    assert contents(mended) == expected


def test_preening_mends_bad_copies_and_gives_nothing_up():
    image = sample()
    damaged = flipped(without_first_block(image), entries_of(image)["anchor", 0].mirror)
    io = MemoryPageIO(damaged)
    found = run_fsck(io, Mode.PREEN).problems
    assert [problem.repaired for problem in found] == [True, False, False, False]
    assert problems(io.data) == found[1:]
    assert contents(io.data) == contents(damaged)


@pytest.mark.sweep
@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.parametrize("options", BOTH, ids=str)
def test_losing_both_copies_of_any_metadata_ends_clean(options, journal):
    image = sample(options, journal=journal)
    expected = contents(image)
    for (kind, number), entry in entries_of(image).items():
        if entry.mirrored:
            mended, found = repaired(ruined(image, entry))
            seen = contents(mended)
            assert found
            assert_only_true_bytes(seen, expected)
            is_map = kind in ("anchor", "extent map") or (
                kind == "metadata" and number < FIRST_DATA_KEY
            )
            if is_map:
                assert not any(problem.lossy for problem in found), (kind, number)
            if not any(problem.lossy for problem in found):
                assert seen == expected, (kind, number)
            if kind == "key table" and number & 7:
                assert seen == expected, number


def test_lost_branches_of_a_tree_are_made_again_from_their_leaves():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        for number in range(2500):
            put(volume.main, f"/{number:0255}", b"%d" % number)
        volume.flush()
        root = volume.store.layers.nodes.read(volume.main.record.root, TreeNode)
        assert root.level == 2
    expected, children = contents(io.data), root.links()
    for lost in ([root.page_id], children[1:2], [root.page_id, children[0]]):
        assert contents(repaired(ruined(io.data, *node_entries(io.data, *lost)))[0]) == expected


def test_a_lost_leaf_costs_only_the_inodes_in_it_and_they_are_listed():
    image = sample(small_files=300)
    expected = {path: seen for path, seen in contents(image).items() if path.startswith("/many/")}
    with opened(image) as volume:
        leaves = volume.store.layers.nodes.read(volume.main.record.root, TreeNode).links()
        sizes = [len(volume.store.layers.nodes.read(leaf, TreeNode).keys) for leaf in leaves]
    for leaf, size in zip(leaves, sizes, strict=True):
        mended, found = repaired(ruined(image, *node_entries(image, leaf)))
        seen = contents(mended)
        assert_only_true_bytes(seen, expected)
        kept = {data for path, (data, _) in seen.items() if not path.startswith("/.")}
        lost = {path for path, (data, _) in expected.items() if data not in kept}
        assert len(lost) <= size
        assert leaf == leaves[0] or lost <= {problem.path for problem in found}


def test_trees_outlive_their_catalog():
    image = sample()
    with opened(image) as volume:
        (entry,) = node_entries(image, volume.store.layers.manager.roots[roots.CATALOG])
    renamed = {
        path.replace(".snapshots/before", ".snapshots/recovered-1"): seen
        for path, seen in contents(image).items()
    }
    seen = contents(repaired(ruined(image, entry))[0])
    assert sorted(seen.values()) == sorted(renamed.values())
    assert all(seen[path] == renamed[path] for path in renamed if "recovered-1" in path)


def test_the_latest_changes_are_found_again_whichever_superblock_is_lost():
    io = MemoryPageIO(sample())
    with editing(io) as volume:
        put(volume.main, "/latest", noise(5000))
        volume.checkpoint()
        image = bytes(io.data)
    for slot in SUPERBLOCK_PAGES:
        damaged = flipped(image, *(page * PAGE_SIZE for page in slot))
        assert contents(repaired(damaged)[0]) == contents(image)


@pytest.mark.parametrize("options", BOTH, ids=str)
def test_everything_is_found_again_with_no_superblock_at_all(options):
    image = sample(options)
    damaged = flipped(image, *(page * PAGE_SIZE for slot in SUPERBLOCK_PAGES for page in slot))
    assert contents(repaired(damaged)[0]) == contents(image)


@pytest.mark.parametrize("options", BOTH, ids=str)
def test_a_cut_short_image_keeps_most_of_what_lies_before_the_cut(options):
    io = MemoryPageIO()
    with options.create(io) as volume:
        mkdir(volume.main, "/folder")
        for number in range(300):
            put(volume.main, f"/folder/{number}", noise(40_000, number))
            volume.flush()  # An earlier state, which is all that may be left, has no empty file.
    expected = contents(io.data)
    for percent, least_kept in ((99, 300), (75, 150), (50, 75), (2, 0)):
        short = io.data[: len(io.data) * percent // 100]
        with pytest.raises(OSError, match="cut short"):
            contents(short)
        mended, found = repaired(short)
        assert "cut short" in found[0].message
        seen = contents(mended)
        assert_only_true_bytes(seen, expected)
        assert sum(path.startswith("/folder/") for path in seen) >= least_kept, percent


def test_an_image_with_a_journal_that_is_cut_short_ends_clean():
    image = sample(journal=True, small_files=10)
    for page in range(FIXED_PAGES, len(image.rstrip(b"\0")) // PAGE_SIZE, 23):
        mended, _ = repaired(image[: page * PAGE_SIZE + 100])
        assert_only_true_bytes(contents(mended), contents(image))


def test_a_full_image_is_repaired_under_its_cap():
    io = MemoryPageIO()
    with Options().create(io, max_bytes=4 << 20) as volume, pytest.raises(OSError, match="space"):
        for number in range(1000):
            put(volume.main, f"/{number}", noise(65536, number))
    mended, _ = repaired(without_first_block(io.data))
    with opened(mended) as volume:
        assert len(mended) <= volume.usage().max_bytes == 4 << 20


def test_a_cap_that_leaves_no_room_for_the_repair_gives_way_and_the_report_says_so():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        put(volume.main, "/file", noise(4 << 20))
    blocks = checkpoint_of(io.data)
    end = max(max(entry.places) + entry.stored_bytes for entry in entries_of(io.data).values())
    tight = dict.fromkeys(("page_count", "cap_pages"), pages_for(end))
    sector = replace(blocks.superblock, **tight).encode(blocks.codec)
    for page in (page for slot in SUPERBLOCK_PAGES for page in slot):
        io.data[page * PAGE_SIZE : page * PAGE_SIZE + len(sector)] = sector
    with patch(
        "fusefs.storage.file_block.extent_map.ExtentMap.free_runs", no_runs_below(pages_for(end))
    ):
        mended, found = repaired(without_first_block(io.data[: pages_for(end) * PAGE_SIZE]))
    with opened(mended) as volume:
        assert f"the cap is now {volume.usage().max_bytes} bytes" in found[-1].message


def no_runs_below(floor_page):
    free_runs = ExtentMap.free_runs
    return lambda *arguments: [run for run in free_runs(*arguments) if run[0] >= floor_page]


def test_a_repaired_image_takes_new_work():
    io = MemoryPageIO(repaired(without_first_block(sample(Options(dedup=True))))[0])
    with editing(io) as volume:
        put(volume.main, "/again", noise(140_000, 1))
    assert not problems(io.data)
    assert contents(io.data)["/again"][0] == noise(140_000, 1)


def badly_damaged(options):
    image = sample(options, journal=True, small_files=10)
    entries = entries_of(image)
    top = max(name for kind, name in entries if kind == "key table" and name < 8)
    lost = (entries["anchor", 0], entries["extent map", 0], entries["key table", top])
    return ruined(without_first_block(image), *lost)


@pytest.mark.sweep
@pytest.mark.parametrize("options", BOTH, ids=str)
def test_a_repair_can_lose_power_at_any_write_and_still_ends_the_same(options):
    damaged, rng = badly_damaged(options), random.Random(0)
    io = FaultyPageIO(damaged)
    run_fsck(io, Mode.REPAIR)
    expected = contents(io.data)
    assert {"/third", "/lost+found/#5-big"} <= expected.keys()
    for cut in io.cuts():
        image = cut.image(rng, rng.choice((Fate.MIX, Fate.KEEP_ALL, Fate.KEEP_LAST)))
        assert contents(repaired(image)[0]) == expected, cut.position


def test_a_read_that_fails_once_costs_nothing():
    image = flipped(sample(small_files=10), 20)
    counter = FaultyPageIO(image)
    run_fsck(counter)
    for call in range(counter.calls):
        io = FaultyPageIO(image, fail=lambda _, number, call=call: number == call)
        assert len(run_fsck(io).problems) == 1


def test_a_disk_that_stops_answering_is_not_taken_for_damage():
    image = sample(small_files=10)
    io = FaultyPageIO(image, fail=lambda kind, number: kind == "read" and number > 25)
    with pytest.raises(OSError, match="cannot be read"):
        run_fsck(io, Mode.REPAIR)
    assert not io.events


class BadSectors(MemoryPageIO):
    """Some pages cannot be read until they are written, or ever."""

    def __init__(self, image, bad_pages, heals=True):
        super().__init__(image)
        self.bad_pages, self.heals = set(bad_pages), heals

    def read(self, page, count):
        if self.bad_pages.intersection(range(page, page + count)):
            raise OSError(errno.EIO, "Input/output error")
        return super().read(page, count)

    def write(self, page, data):
        super().write(page, data)
        if self.heals:
            self.bad_pages.difference_update(range(page, page + len(data) // PAGE_SIZE))


def test_a_bad_sector_is_damage_to_the_block_on_it():
    image = sample()
    entry = next(entry for entry in entries_of(image).values() if entry.raw_bytes == 65536)
    bad_page = entry.offset // PAGE_SIZE + 3

    found = run_fsck(BadSectors(image, [bad_page])).problems
    assert found == problems(without_first_block(image))


@pytest.mark.parametrize(
    ("journal", "bad_pages", "lost"),
    [(False, [0, 1], []), (True, [20, 25], []), (True, range(2, 29), ["/second", "/third"])],
    ids=["empty", "unused pages", "records"],
)
def test_unreadable_pages_of_the_journal_are_reported_and_written_again(journal, bad_pages, lost):
    image = sample(journal=journal)
    io = BadSectors(image, [HOME_JOURNAL[0] + page for page in bad_pages])
    for mode in (Mode.CHECK, Mode.PREEN):
        (problem,) = run_fsck(io, mode).problems
        assert f"{len(bad_pages)} pages of the journal cannot be read" in problem.message
        assert not problem.repaired and io.data == image
    assert [problem.repaired for problem in run_fsck(io, Mode.REPAIR).problems] == [True]
    assert not run_fsck(io).problems
    with editing(io) as volume:
        assert volume.writable
    assert contents(io.data) == {k: v for k, v in contents(image).items() if k not in lost}


def test_a_journal_that_stays_unreadable_is_not_called_repaired():
    io = BadSectors(sample(), range(HOME_JOURNAL[0], HOME_JOURNAL[0] + 2), heals=False)
    assert not run_fsck(io, Mode.REPAIR).problems[-1].repaired
