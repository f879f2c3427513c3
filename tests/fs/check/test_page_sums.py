"""The page sums only save time, so losing them loses nothing, and a repair leaves none astray."""

from fusefs.fs.check import Mode
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.by_block import listed_blocks
from tests.fs.check.images import contents, entries_of, repaired, ruined, sample
from tests.model.driver import open_volume


def root_and_blocks(image):
    with open_volume(MemoryPageIO(image, writable=False)) as volume:
        manager = volume.store.layers.manager
        slot = page_sums.SUMS_ROOT
        return manager.roots[slot], next(listed_blocks(manager, slot, 100), [])


def test_their_loss_costs_no_data():
    root, _ = root_and_blocks(sample())
    damaged = ruined(sample(), entries_of(sample())["metadata", root & KEY_MASK])
    image, found = repaired(damaged, Mode.PREEN)
    assert contents(damaged) == contents(image) == contents(sample())
    assert found
    assert not any(problem.lossy for problem in found), found


def test_those_of_a_lost_block_go_with_it():
    _, (lost, kept) = root_and_blocks(sample())
    image, _ = repaired(ruined(sample(), entries_of(sample())["data", lost & KEY_MASK]))
    assert root_and_blocks(image)[1] == [kept]
