"""The cache of decoded nodes: the current state of every tree."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from itertools import islice
from typing import Final, Protocol, TypeVar

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.header import Feature
from fusefs.storage.page_id import FOREIGN, KEY_MASK, PageId, describe
from fusefs.storage.transactions.cached_extent import CachedExtent, State

Node = TypeVar("Node", bound=CachedExtent)

_NODES_PER_LOT: Final = 64


class NodeSource(Protocol):
    """The current state, or a transaction's view of it."""

    def read(self, page_id: PageId, node_type: type[Node]) -> Node: ...


def wrong_type(page_id: PageId, node_type: type[CachedExtent]) -> DamageError:
    return DamageError(f"{describe(page_id)} is not the {node_type.__name__} that it should be")


def misplaced(page_id: PageId) -> DamageError:
    return DamageError(f"{describe(page_id)} is linked from where it does not belong")


class NodeCache:
    """Clean nodes are evicted by age, unless guarded. Dirty ones stay until they are written.

    A cached node pins the key table's page that holds its place, so relocating it reads nothing.
    """

    def __init__(self, blocks: FileBlock, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.dirty: dict[int, CachedExtent] = {}  # By key, least recently changed first.
        self.dirty_bytes = 0  # As stored, before compression.
        self.footprint_bytes = 0
        self.counters: Counter[str] = Counter(loads=0, installs=0, writes=0, evictions=0)
        self.guards: dict[PageId, int] = {}  # The open transaction's: sharers, or -1 for a writer.
        self.readers: Counter[PageId] = Counter()  # The roots that paused readers guard.
        self.foreign_mask: int = FOREIGN if blocks.header.features & Feature.FORK else 0
        self.load_foreign: Callable[[PageId], CachedExtent] | None = None
        self._blocks = blocks
        self._clean: OrderedDict[int, CachedExtent] = OrderedDict()

    def __len__(self) -> int:
        return len(self.dirty) + len(self._clean)

    def read(self, page_id: PageId, node_type: type[Node]) -> Node:
        key = page_id & KEY_MASK
        node = self.dirty.get(key)
        if node is None:
            node = self._clean.get(key)
            if node is None:
                node = self._load(page_id)
            else:
                self._clean.move_to_end(key)
        if node.page_id != page_id or type(node) is not node_type:
            raise wrong_type(page_id, node_type)
        return node

    def read_any(self, page_id: PageId) -> CachedExtent | None:
        """The node of whatever type, or None for a block of file data. It caches nothing."""
        key = page_id & KEY_MASK
        node = self.dirty.get(key) or self._clean.get(key)
        if node is not None and node.page_id == page_id:
            return node
        found = self._blocks.find(page_id)
        if found is not None and not found.is_metadata:
            return None
        return CachedExtent.decode(page_id, self._blocks.read(page_id))

    def exists(self, page_id: PageId) -> bool:
        """Whether there is such a node or block, written yet or not."""
        node = self.dirty.get(page_id & KEY_MASK)
        return self._blocks.find(page_id) is not None if node is None else node.page_id == page_id

    def install(self, node: CachedExtent) -> None:
        """Make a pending node the current one."""
        node.require_pending()
        key = node.page_id & KEY_MASK
        self._blocks.keys.pin(key)
        self.discard(key)
        node.state, node.deltas = State.DIRTY, None
        self.dirty[key] = node
        self.dirty_bytes += node.size_bytes
        self.footprint_bytes += node.footprint_bytes
        self.counters["installs"] += 1
        self._evict()

    def discard(self, key: int) -> None:
        node = self.dirty.pop(key, None)
        if node is not None:
            self.dirty_bytes -= node.size_bytes
        elif (node := self._clean.pop(key, None)) is None:
            return
        node.state = State.INVALID
        self.footprint_bytes -= node.footprint_bytes
        if not key & self.foreign_mask:
            self._blocks.keys.unpin(key)

    def write_back(self, count: int | None = None) -> None:
        """Rewrite dirty nodes under their own keys, so that their parents need not change.

        This is safe at any time, because a block's old place outlives the journal.
        """
        keys = list(islice(self.dirty, count))
        for start in range(0, len(keys), _NODES_PER_LOT):
            lot = [self.dirty[key] for key in keys[start : start + _NODES_PER_LOT]]
            self._blocks.write_all({node.page_id: node.encode() for node in lot}, mirrored=True)
            for node in lot:
                node.state, node.version = State.CLEAN, 0
                self._clean[node.page_id & KEY_MASK] = self.dirty.pop(node.page_id & KEY_MASK)
                self.dirty_bytes -= node.size_bytes
            self.counters["writes"] += len(lot)
            self._blocks.spill()

    def _load(self, page_id: PageId) -> CachedExtent:
        if not page_id & self.foreign_mask:
            node = CachedExtent.decode(page_id, self._blocks.read(page_id))
            node.state = State.CLEAN
            self._blocks.keys.pin(page_id & KEY_MASK)
        elif self.load_foreign is None:
            raise misplaced(page_id)
        else:
            node = self.load_foreign(page_id)
        self._evict()
        self._clean[page_id & KEY_MASK] = node
        self.footprint_bytes += node.footprint_bytes
        self.counters["loads"] += 1
        return node

    def _evict(self) -> None:
        while self.footprint_bytes > self.limit_bytes and len(self._clean) > 16:
            key, node = next(iter(self._clean.items()))
            if node.page_id in self.guards or node.page_id in self.readers:
                if len(self._clean) <= len(self.guards) + len(self.readers):
                    return
                self._clean.move_to_end(key)
                continue
            self.discard(key)
            self.counters["evictions"] += 1
