"""Copying into a fork all the blocks that it links to in its origin.

A link is changed in the node where it is, however many trees share that node, so they go on sharing
the copy. Writers may make more nodes with foreign links between the steps, so the caller repeats.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator

from fusefs.storage.check import SparseArray
from fusefs.storage.counts.page_allocator import ONE_OWNER
from fusefs.storage.errors import no_space
from fusefs.storage.file_block.entry import BLOCK_BYTES
from fusefs.storage.page_id import KEY_MASK, PageId
from fusefs.storage.progress import Progress
from fusefs.storage.space.deduplicator import relink
from fusefs.storage.store import Store
from fusefs.storage.trees.btree import wrong_level
from fusefs.storage.trees.tree_node import MAX_NODE_BYTES, TreeNode

_STEP_BLOCKS = 16
_STEP_NODES = 16
_AHEAD_NODES = 256
_NODE_COST_BYTES = 3 * MAX_NODE_BYTES


class Filler:
    """The leaves of `owner` link to data, and any others to its trees."""

    def __init__(
        self, store: Store, owner: int, before_change: Callable[[], Iterator[None]]
    ) -> None:
        self.copied_bytes = 0
        self._store = store
        self._owner = owner
        self._before_change = before_change
        self._copies = SparseArray()  # Of data, by the origin's key.

    def copy_nodes(self, slot: int) -> Iterator[Progress]:
        """All below one of the store's roots. The highest go first, so each is copied once."""
        while True:
            holders: dict[int, dict[PageId, list[PageId]]] = defaultdict(lambda: defaultdict(list))
            for node in self._own_nodes([self._store.root(slot)], with_leaves=False):
                for link in filter(self._store.is_foreign, node.links()):
                    level = node.level - 1 if node.level else self._read(link).level
                    holders[level][link].append(node.page_id)
                yield self._progress()
            if not holders:
                return
            level = max(holders)
            highest = list(holders[level].items())
            for at, (page_id, parents) in enumerate(highest):
                if not at % _AHEAD_NODES:
                    ahead = [link for link, _ in highest[at : at + 2 * _AHEAD_NODES]]
                    self._store.prefetch(ahead, is_guess=True)
                yield from self._preparing((len(parents) + 1) * _NODE_COST_BYTES)
                self._copy_node(page_id, level, parents)
                if not at % _STEP_NODES:
                    yield self._progress()
            yield self._progress()

    def copy_data(self, roots: Iterable[PageId]) -> Iterator[Progress]:
        for node in self._own_nodes(roots):
            links = (
                [] if node.level else [*dict.fromkeys(filter(self._store.is_foreign, node.links()))]
            )
            for start in range(0, len(links), _STEP_BLOCKS):
                self._store.prefetch(links[start : start + 16 * _STEP_BLOCKS], is_guess=True)
                copies = self._store.storing.copies
                yield from self._preparing(
                    _STEP_BLOCKS * (copies * BLOCK_BYTES + _NODE_COST_BYTES // 2)
                )
                self._copy_blocks(node.page_id, links[start : start + _STEP_BLOCKS])
                yield self._progress()
            yield self._progress()

    def is_whole(self, roots: list[PageId]) -> Generator[Progress, None, bool]:
        """Whether these trees, which the caller guards, have no foreign link."""
        seen: set[PageId] = set()
        stack = list(roots)
        while stack:
            if self._store.is_foreign(page_id := stack.pop()):
                return False
            if page_id not in seen:
                seen.add(page_id)
                node = self._read(page_id)
                stack += (
                    node.links() if node.level else filter(self._store.is_foreign, node.links())
                )
                yield self._progress()
        return True

    def own_leaves(self, root: PageId) -> Iterator[TreeNode]:
        """Those of a tree that the fork stores itself. The caller guards it."""
        stack = [root]
        while stack:
            if not self._store.is_foreign(page_id := stack.pop()):
                node = self._read(page_id)
                if node.level:
                    stack += node.links()
                else:
                    yield node

    def _progress(self) -> Progress:
        return Progress(self.copied_bytes, 0)

    def _preparing(self, cost_bytes: int) -> Iterator[Progress]:
        for _ in self._before_change():
            yield self._progress()
        if not self._store.space.make_room_to_move(cost_bytes, grows=True):
            raise no_space()

    def _read(self, page_id: PageId) -> TreeNode:
        return self._store.layers.nodes.read(page_id, TreeNode)

    def _exists(self, page_id: PageId) -> bool:
        manager = self._store.layers.manager
        return manager.cache.exists(page_id) and manager.allocator.ref_count(page_id) >= ONE_OWNER

    def _own_nodes(self, roots: Iterable[PageId], with_leaves: bool = True) -> Iterator[TreeNode]:
        """Each once, in the order of the keys, less those that are freed meanwhile."""
        seen: set[PageId] = set()
        stack = list(roots)
        while stack:
            page_id = stack.pop()
            if page_id in seen or self._store.is_foreign(page_id) or not self._exists(page_id):
                continue
            seen.add(page_id)
            node = self._read(page_id)
            lowest = 0 if with_leaves else 1
            if node.owner != self._owner or node.level > lowest:
                stack += reversed(node.links())
            if node.owner != self._owner or node.level >= lowest:
                yield node

    def _copy_node(self, page_id: PageId, level: int, parents: list[PageId]) -> None:
        if (node := self._read(page_id)).level != level or node.owner != self._owner:
            raise wrong_level(node)
        parents = [it for it in parents if self._exists(it) and page_id in self._read(it).links()]
        if parents:
            with self._store.transaction() as transaction:
                copy = transaction.shadow(node)
                for parent in dict.fromkeys(parents):
                    relink(transaction, parent, {page_id: copy.page_id})
            self.copied_bytes += copy.size_bytes

    def _copy_blocks(self, leaf: PageId, links: list[PageId]) -> None:
        present = set(self._read(leaf).links()) if self._exists(leaf) else set()
        copies = {}
        with self._store.transaction() as transaction:
            writer = self._store.block_writer(transaction)
            for link in filter(present.__contains__, links):
                copies[link] = self._copies[link & KEY_MASK]
                if not (copies[link] and self._exists(copies[link])):
                    data = bytes(self._store.read_block(link))
                    copies[link] = writer.write(data)
                    self.copied_bytes += len(data)
            writer.finish()
            if copies:
                relink(transaction, leaf, copies)
        for link, copy in copies.items():
            self._copies[link & KEY_MASK] = copy
