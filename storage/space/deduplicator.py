"""Sharing the equal blocks of data that were written while dedup was off.

A link to one becomes a link to its equal, in the leaf where it is, however many trees share that
leaf. This is the one change that a shared node undergoes, and no file reads differently for it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from time import monotonic

from fusefs.storage.counts.page_allocator import ONE_OWNER
from fusefs.storage.dedup import DEDUP_ROOT, DedupIndex, is_indexed
from fusefs.storage.errors import DamageError, no_space
from fusefs.storage.file_block.header import Feature
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_MASK, NO_PAGE, PageId
from fusefs.storage.progress import Progress
from fusefs.storage.space.policy import Space
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.transactions.transaction import Client, Transaction
from fusefs.storage.trees import forwards
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.by_block import listed_blocks
from fusefs.storage.trees.tree_node import LINK_BYTES, MAX_NODE_BYTES, TreeNode, link_to, target_of

_STEP_BLOCKS = 4
_STEP_FORWARDS = 256
_STEP_COST_BYTES = (2 * _STEP_BLOCKS + 2) * 2 * MAX_NODE_BYTES
_PASSES = 3  # Writers may move links to where a pass has already been.
_PATIENCE_SECONDS = 5


class Deduplicator:
    """One run, in short steps, over the trees of one owner, whose leaves link only to data."""

    def __init__(
        self,
        manager: TransactionManager,
        index: DedupIndex,
        space: Space,
        owner: int,
        has_readers: Callable[[], bool],
    ) -> None:
        """A reader that pauses may hold a link, so nothing is merged while there is one."""
        self.merged_count = 0
        self.was_held_up = False
        self._manager = manager
        self._index = index
        self._space = space
        self._owner = owner
        self._has_readers = has_readers

    def run(self, checkpoint: Callable[[], None]) -> Iterator[Progress]:
        manager = self._manager
        yield from self._forget_dead_forwards()
        if not manager.blocks.storing.dedup:
            if manager.roots[DEDUP_ROOT] and self._space.make_room_to_move(0):
                with manager.transaction(Client.OWNER) as transaction:
                    transaction.set_root(DEDUP_ROOT, NO_PAGE)
            return
        for _ in range(_PASSES):
            checkpoint()  # So that every leaf is in the key table.
            merged_before = self.merged_count
            yield from self._pass()
            if self.was_held_up or merged_before == self.merged_count:
                return

    def _forget_dead_forwards(self) -> Iterator[Progress]:
        manager = self._manager
        with suppress(DamageError):  # It is for fsck.
            for known in listed_blocks(manager, forwards.FORWARDS_ROOT, _STEP_FORWARDS):
                dead = [it for it in known if not manager.blocks.find(forwards.follow(manager, it))]
                if dead and self._space.make_room_to_move(_STEP_COST_BYTES):
                    with manager.transaction(Client.OWNER) as transaction:
                        forwards.update(transaction, dict.fromkeys(dead))
                yield Progress(0, 0)

    def _pass(self) -> Iterator[Progress]:
        blocks, done_bytes = self._manager.blocks, 0
        total_bytes = blocks.keys.raw_bytes
        for found in blocks.keys.by_leaf():
            for page_id, entry in found:
                progress = Progress(min(done_bytes, total_bytes), total_bytes)
                done_bytes += entry.raw_bytes
                if not entry.is_metadata or page_id & KEY_MASK < FIRST_DATA_KEY:
                    continue
                links = self._unindexed_links(page_id)
                for start in range(0, len(links), _STEP_BLOCKS):
                    yield from self._wait_for_readers(progress)
                    if self.was_held_up:
                        return
                    self._merge(page_id, links[start : start + _STEP_BLOCKS])
                    yield progress
                yield progress
            yield Progress(min(done_bytes, total_bytes), total_bytes)

    def _wait_for_readers(self, progress: Progress) -> Iterator[Progress]:
        deadline = monotonic() + _PATIENCE_SECONDS
        while (self._manager.cache.readers or self._has_readers()) and not self.was_held_up:
            self.was_held_up = monotonic() > deadline
            yield progress

    def _leaf(self, page_id: PageId) -> TreeNode | None:
        manager = self._manager
        with suppress(DamageError):  # It is gone, or is for fsck.
            node = manager.cache.read_any(page_id)
            if isinstance(node, TreeNode) and (node.owner, node.level) == (self._owner, 0):
                return node if manager.allocator.ref_count(page_id) >= ONE_OWNER else None
        return None

    def _unindexed_links(self, page_id: PageId) -> list[PageId]:
        leaf = self._leaf(page_id)
        index = BTree(self._manager.cache, self._manager.roots[DEDUP_ROOT], DEDUP_ROOT)
        return [
            link
            for link in dict.fromkeys(leaf.links() if leaf else ())
            if not (link & self._manager.cache.foreign_mask or is_indexed(index, link))
        ]

    def _merge(self, page_id: PageId, links: list[PageId]) -> None:
        self._space.recycle(1)
        if not self._space.make_room_to_move(_STEP_COST_BYTES):
            raise no_space()
        if not (leaf := self._leaf(page_id)):
            return
        present, equals = set(leaf.links()), {}
        with self._manager.transaction(Client.OWNER) as transaction:
            writer = self._index.writer(transaction)
            for link in filter(present.__contains__, links):
                with suppress(DamageError):
                    if (equal := writer.enter(link)) != link:
                        equals[link] = equal
            writer.finish()
            if equals:
                relink(transaction, page_id, equals)
                if self._manager.blocks.header.features & Feature.ATTACHED:
                    forwards.update(transaction, equals)
        self.merged_count += len(equals)


def relink(transaction: Transaction, page_id: PageId, equals: dict[PageId, PageId]) -> None:
    """Turn links into links to their equals, for all the trees that share this node."""
    leaf = transaction.read(page_id, TreeNode).duplicate_for_write()
    transaction.write_set[page_id] = leaf
    for at, value in enumerate(leaf.values.copy()):
        if value[0] and (equal := equals.get(target_of(value))):
            leaf.splice(at, at + 1, [leaf.keys[at]], [link_to(equal) + value[LINK_BYTES:]])
            transaction.link(equal)
            transaction.unlink(target_of(value))
