"""CachedExtent's states, transactions, guards and the journal."""

import errno
import random

import pytest

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.layout import HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.store import Store
from fusefs.storage.transactions.cached_extent import CachedExtent, State
from fusefs.storage.transactions.manager import JournalDamageError
from fusefs.storage.trees.guard import NodeGuard
from fusefs.storage.trees.sparse_bitmap import BitmapLeaf
from fusefs.storage.trees.tree_node import TreeNode
from tests.crash.faulty_io import FaultyPageIO
from tests.storage.stores import (
    CACHE_BYTES,
    OWNER,
    after_power_cut,
    assert_counts_match_links,
    contents,
    drain,
    update,
)

FIRST = {b"key": b"\0" + random.Random(0).randbytes(5000)}


@pytest.fixture
def root(store):
    update(store, FIRST)
    store.checkpoint()
    return store.layers.manager.roots[1]


def test_an_extent_passes_through_its_five_states(store):
    with store.transaction() as transaction:
        node = TreeNode(OWNER, 0, [], [])
        transaction.set_root(1, transaction.add(node))
        assert node.state is State.INITIAL_WRITE_PENDING
    assert node.state is State.DIRTY
    store.checkpoint()
    assert node.state is State.CLEAN
    with store.transaction() as transaction:
        duplicate = transaction.get_mutable_extent(node)
        assert (node.state, duplicate.state) == (State.CLEAN, State.MUTATION_PENDING)
    assert (node.state, duplicate.state) == (State.INVALID, State.DIRTY)
    assert store.layers.nodes.read(node.page_id, TreeNode) is duplicate


def test_a_failed_transaction_is_never_seen_and_leaks_nothing(store, root):
    with pytest.raises(KeyError), store.transaction() as transaction:
        transaction.get_mutable_extent(transaction.read(root, TreeNode)).splice(0, 1, [], [])
        block = transaction.write_block(b"data")
        transaction.set_root(1, block)
        assert contents(store) == FIRST
        raise KeyError
    assert contents(store) == FIRST
    assert not store.layers.blocks.find(block)
    assert_counts_match_links(store)


def test_a_node_is_checked_for_its_type_identity_and_owner(store, root):
    with pytest.raises(DamageError, match="BitmapLeaf"):
        store.layers.nodes.read(root, BitmapLeaf)
    with pytest.raises(DamageError, match="not the node"):
        CachedExtent.decode(root + 1, store.layers.blocks.read(root))
    with pytest.raises(DamageError, match="belong"), store.transaction() as transaction:
        NodeGuard(transaction, root, TreeNode, OWNER + 1)


def test_a_duplicate_magic_number_fails_at_definition():
    with pytest.raises(TypeError, match="magic number of TreeNode"):
        type("Twin", (CachedExtent,), {"MAGIC": TreeNode.MAGIC})


def test_guards_share_or_exclude_and_only_writing_dirties(store, root):
    with store.transaction() as transaction, NodeGuard(transaction, root, TreeNode, OWNER) as guard:
        with NodeGuard(transaction, root, TreeNode, OWNER):
            assert not guard.try_upgrade()
        with pytest.raises(RuntimeError):
            guard.write()
        assert guard.try_upgrade()
        with pytest.raises(DamageError):
            NodeGuard(transaction, root, TreeNode, OWNER)
        assert not guard.shadow()
        assert not transaction.write_set
        assert guard.write() is transaction.write_set[root]


def test_relocating_a_cached_node_leaves_it_cached(store, root):
    node, place = store.layers.nodes.read(root, TreeNode), store.layers.blocks.find(root).offset
    store.layers.blocks.relocate(root)
    store.checkpoint()
    assert store.layers.blocks.find(root).offset != place
    assert store.layers.nodes.read(root, TreeNode) is node


def test_sync_is_one_write_of_deltas_and_one_sync_and_replay_gives_a_dirty_node(store, root):
    events = store.io.events
    before = len(events)
    update(store, {b"small": b"\0change"})
    store.sync()
    assert [(event.kind, event.count) for event in events[before:]] == [("write", 2), ("sync", 0)]
    update(store, {b"unsynced": b"\0"})
    after = after_power_cut(store)
    assert contents(after) == FIRST | {b"small": b"\0change"}
    assert after.layers.nodes.read(root, TreeNode).state is State.DIRTY


def test_records_of_an_earlier_checkpoint_are_not_replayed(store, root):
    for value in (b"\0a", b"\0b", b"\0c"):
        update(store, {b"key": value})
        store.sync()
    store.checkpoint()
    update(store, {b"key": b"\0d"})
    store.sync()
    after = after_power_cut(store)
    assert (contents(after), after.layers.manager.journal.counters["replayed"]) == (
        {b"key": b"\0d"},
        1,
    )


@pytest.mark.parametrize(
    ("bad_pages", "survivor"),
    [((0,), b"\0b"), ((1, 2), b"\0b"), ((2, 3), b"\0a"), ((0, 1), None)],
    ids=["one copy", "one copy of each", "a torn end", "a synced record"],
)
def test_a_bad_record_is_survived_or_reported(store, root, bad_pages, survivor):
    for value in (b"\0a", b"\0b"):
        update(store, {b"key": value})
        store.sync()
    io = FaultyPageIO(store.io.data)
    for page in bad_pages:
        io.data[(HOME_JOURNAL[0] + page) * PAGE_SIZE + 50] ^= 1
    if survivor:
        assert contents(Store.open(io, CACHE_BYTES)) == {b"key": survivor}
    else:
        with pytest.raises(JournalDamageError):
            Store.open(io, CACHE_BYTES)


def with_bad_pages(store, bad_pages):
    class BadSectors(FaultyPageIO):
        def read(self, page, count):
            if any(page <= HOME_JOURNAL[0] + bad < page + count for bad in bad_pages):
                raise OSError(errno.EIO, "a bad sector")
            return super().read(page, count)

    return Store.open(BadSectors(store.io.data), CACHE_BYTES)


def test_one_unreadable_page_of_the_journal_costs_nothing_and_two_are_reported(store, root):
    assert with_bad_pages(store, [0]).dirty
    for value in (b"\0a", b"\0b"):
        update(store, {b"key": value})
        store.sync()
    for page in range(5):
        assert contents(with_bad_pages(store, [page])) == {b"key": b"\0b"}
    with pytest.raises(OSError, match="bad sector"):
        with_bad_pages(store, [2, 3])


def test_a_node_with_other_owners_cannot_be_changed_by_any_way(store, root):
    with store.transaction() as transaction:
        transaction.set_root(2, root)
    with store.transaction() as transaction, NodeGuard(transaction, root, TreeNode, OWNER) as guard:
        assert guard.try_upgrade()
        for change in (
            guard.write,
            lambda: transaction.get_mutable_extent(guard.node),
            lambda: guard.node.splice(0, 1, [], []),
        ):
            with pytest.raises(RuntimeError):
                change()
        assert guard.shadow()
        guard.write().splice(0, 1, [], [])
        transaction.set_root(1, guard.node.page_id)
    assert (contents(store, 1), contents(store, 2)) == ({}, FIRST)


def test_a_node_that_has_been_replaced_cannot_undo_its_successor(store, root):
    stale = store.layers.nodes.read(root, TreeNode)
    update(store, {b"newer": b"\0"})
    with pytest.raises(RuntimeError, match="replaced"), store.transaction() as transaction:
        transaction.get_mutable_extent(stale)
    assert b"newer" in contents(store)


def test_a_guarded_node_stays_while_others_push_it_out_of_a_small_cache(store):
    update(store, {b"%04d" % n: b"\0" * 4000 for n in range(300)}, slot=2)
    update(store, FIRST)
    store.checkpoint()
    root = store.root(1)
    with store.transaction() as transaction, NodeGuard(transaction, root, TreeNode, OWNER) as guard:
        for _ in range(2):
            assert len(contents(store, 2)) == 300
        guard.shadow()
        guard.write().splice(0, 1, [], [])
    assert contents(store) == {}


@pytest.mark.parametrize("crashes", [False, True])
def test_a_paused_reader_keeps_its_tree_and_then_leaks_nothing(store, crashes):
    before = {b"%04d" % n: b"\0" * 1000 for n in range(300)}
    update(store, before)
    root = store.root(1)
    with store.guard(root):
        update(store, dict.fromkeys(before, b"\0new"))
        for _ in range(2):
            drain(store)
            store.checkpoint()
        assert dict(store.tree(root, OWNER).items()) == before
        survivor = after_power_cut(store) if crashes else store
    assert_counts_match_links(survivor)
