"""A node's version, and the deltas that replay refuses by it."""

import pytest

from fusefs.storage.counts.page_allocator import RefUpdates
from fusefs.storage.errors import JournalDamageError
from fusefs.storage.transactions.journal_record import encode_record, encode_transaction
from fusefs.storage.transactions.transaction import Client
from fusefs.storage.trees.tree_node import TreeNode
from tests.storage.stores import after_power_cut, contents, update


def top(store):
    return store.layers.nodes.read(store.root(1), TreeNode)


def test_a_version_is_0_when_clean_rises_with_each_change_and_is_replayed(store):
    update(store, {b"key": b"\0"})
    assert top(store).version == 1
    store.checkpoint()
    assert top(store).version == top(after_power_cut(store)).version == 0
    for count in (1, 2, 3):
        update(store, {b"key": b"\0%d" % count})
        store.sync()
        assert top(store).version == top(after_power_cut(store)).version == count


def test_deltas_still_follow_after_their_node_was_written_back_or_logged_whole(store):
    expected = {}
    for number in range(12):  # The root splits on the way.
        change = {b"%02d" % number: bytes(2000)}
        update(store, change)
        expected |= change
        if number % 3 == 1:
            store.layers.nodes.write_back()
    store.sync()
    after = after_power_cut(store)
    assert after.layers.manager.journal.counters["replayed"] == 1
    assert contents(after) == expected


def replayed_with(store, *transactions):
    """Each is how far its slot lies past the checkpoint's, and the values of its deltas."""
    update(store, {b"key": b"\0"})
    store.checkpoint()
    forged = after_power_cut(store)
    manager, encoded = forged.layers.manager, []
    for step, *values in transactions:
        nodes = [top(forged).duplicate_for_write() for _ in values]
        for node, value in zip(nodes, values, strict=True):
            node.splice(0, 1, [b"key"], [value])
        slot = manager.allocator.last_slot(Client.OWNER) + step
        encoded.append(encode_transaction(Client.OWNER, slot, manager.roots, RefUpdates(), nodes))
    for _ in manager.journal.appending(encode_record(encoded, {})):
        manager.blocks.cache.sync()
    return contents(after_power_cut(forged))[b"key"]


def test_deltas_that_follow_each_other_are_applied_and_a_repeat_is_not(store):
    assert replayed_with(store, (1, b"\0a"), (2, b"\0b"), (1, b"\0a")) == b"\0b"


@pytest.mark.parametrize(
    ("transactions", "complaint"),
    [
        ([(1, b"\0a", b"\0b")], "version 1 of .* at version 0"),
        ([(1, b"\0a"), (1, b"\0b"), (2, b"\0c")], "version 2 of .* at version 1"),
        ([(2, b"\0b")], "missing"),
        ([(1, b"\0a"), (3, b"\0c")], "missing"),
    ],
    ids=["two from one base", "after a skipped one", "the first is lost", "a later one is lost"],
)
def test_a_delta_that_does_not_follow_is_refused(store, transactions, complaint):
    with pytest.raises(JournalDamageError, match=complaint):
        replayed_with(store, *transactions)
