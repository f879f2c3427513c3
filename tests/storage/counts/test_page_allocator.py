from unittest.mock import Mock

import pytest

from fusefs.storage.counts.data_map import DataMap
from fusefs.storage.counts.page_allocator import PageAllocator, RefUpdates
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP
from fusefs.storage.cursor import Cursor
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import KEY_MASK

USER = 5


@pytest.fixture
def allocator(store):
    allocator = PageAllocator(DataMap(store.layers.blocks))
    allocator.attach_user(USER)
    return allocator


def apply(allocator, slot=None, **updates):
    """Returns the pages that became collectable."""
    slot = slot or allocator.last_slot(USER) + 1
    return allocator.update_page_ref_counts(USER, slot, RefUpdates(**updates))


def born(allocator):
    page_id = allocator.allocate_page()
    apply(allocator, born=[page_id])
    return page_id


def test_a_count_goes_2_1_0_and_the_last_step_is_explicit(allocator):
    page_id = born(allocator)
    assert allocator.ref_count(page_id) == 2
    with pytest.raises(DamageError):
        apply(allocator, dropped=[page_id])
    assert apply(allocator, changes={page_id: -1}) == [page_id]
    for change in (-1, 1):
        with pytest.raises(DamageError):
            apply(allocator, changes={page_id: change})
    apply(allocator, dropped=[page_id])
    assert allocator.ref_count(page_id) == allocator.statistics().pages_in_use == 0


def test_an_update_applies_whole_or_not_at_all(allocator):
    first, second = born(allocator), born(allocator)
    with pytest.raises(DamageError):
        apply(allocator, changes={first: 1, second: -2})
    assert (allocator.ref_count(first), allocator.last_slot(USER)) == (2, 2)


def test_a_slot_applies_once_even_after_recovery_and_still_reports_garbage(allocator):
    page_id = born(allocator)
    apply(allocator, slot=9, changes={page_id: -1})
    recovered = PageAllocator.recover(allocator.counts, Cursor(allocator.encode_state()))
    assert apply(recovered, slot=9, changes={page_id: -1}) == [page_id]
    assert (recovered.ref_count(page_id), recovered.statistics().repeated_updates) == (1, 1)


def test_keys_are_reused_and_page_ids_are_not(allocator):
    pages = []
    for _ in range(2 * KEYS_PER_BITMAP):
        pages.append(allocator.allocate_page())
        allocator.deallocate_page(pages[-1])
    assert len(set(pages)) == 2 * len({page_id & KEY_MASK for page_id in pages}) == len(pages)


def test_clients_must_attach_and_their_number_is_capped(allocator):
    for user in range(100, 100 + 4096):
        allocator.attach_user(user)
    with pytest.raises(OSError, match="no room"):
        allocator.attach_user(99)
    allocator.detach_user(100)
    allocator.attach_user(99)
    with pytest.raises(DamageError, match="not attached"):
        allocator.update_page_ref_counts(1, 1, RefUpdates())


def test_sync_seals_only_what_is_not_durable(allocator):
    seal = Mock(return_value=True)
    born(allocator)
    first = allocator.log_slot
    assert allocator.sync(first, seal)
    born(allocator)
    allocator.mark_durable(first)
    assert allocator.sync(first, seal)
    assert seal.call_count == 1
    assert allocator.sync(allocator.log_slot, seal)
    assert seal.call_count == 2


def test_sealing_alone_makes_nothing_durable(allocator):
    seal = Mock(side_effect=[False, OSError("no disk"), True, True])
    born(allocator)
    assert not allocator.sync(allocator.log_slot, seal)
    with pytest.raises(OSError, match="no disk"):
        allocator.sync(allocator.log_slot, seal)
    assert allocator.sync(allocator.log_slot, seal) and allocator.sync(allocator.log_slot, seal)
    assert seal.call_count == 4


def test_halting_refuses_updates_and_joining_backs_out_of_allocations(allocator):
    page_id = allocator.allocate_page()
    with pytest.raises(RuntimeError):
        allocator.join()
    allocator.halt()
    with pytest.raises(OSError, match="closed"):
        apply(allocator, born=[page_id])
    allocator.join()
    assert allocator.statistics().back_outs == 1


@pytest.mark.parametrize("freed_count", [0, KEYS_PER_BITMAP - 100], ids=["empty", "just emptied"])
def test_one_update_may_take_more_keys_than_the_map_has_free(allocator, freed_count):
    freed = [allocator.allocate_page() for _ in range(freed_count)]
    apply(allocator, born=freed)
    allocator.counts.save()
    apply(allocator, changes=dict.fromkeys(freed, -1), dropped=freed)
    wanted = KEYS_PER_BITMAP - freed_count + 1
    assert len({allocator.allocate_page() & KEY_MASK for _ in range(wanted)}) == wanted
