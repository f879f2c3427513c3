"""A transaction: changes to nodes, blocks and counts, which nobody sees until they are applied."""

from enum import IntEnum
from typing import Final, cast

from fusefs.storage.counts.page_allocator import ONE_OWNER, PageAllocator, RefUpdates
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import KEY_MASK, NO_PAGE, PageId, describe
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.transactions.cached_extent import CachedExtent, State
from fusefs.storage.transactions.node_cache import Node, NodeCache, wrong_type

ROOT_COUNT: Final = 8

_LOT_BYTES: Final = 1 << 20


class Client(IntEnum):
    """The page allocator's users."""

    OWNER = 1  # Whoever keeps data in the store: for us, the file system.
    RECYCLER = 2


class Transaction:
    def __init__(
        self, blocks: FileBlock, allocator: PageAllocator, cache: NodeCache, roots: list[PageId]
    ) -> None:
        self.allocator = allocator
        self.roots = roots.copy()  # Each holds a reference to the page that it names.
        self.write_set: dict[PageId, CachedExtent] = {}
        self.fresh_blocks: list[PageId] = []
        self.page_sums: dict[PageId, bytes] = {}  # Of the staged blocks that have them.
        self.guards = cache.guards
        self._blocks = blocks
        self._cache = cache
        self._foreign_mask = cache.foreign_mask
        self._born: dict[PageId, None] = {}
        self._changes: dict[PageId, int] = {}
        self._unstaged: dict[PageId, Buffer] = {}
        self._unstaged_bytes = 0
        self._dropped: list[PageId] = []

    def read(self, page_id: PageId, node_type: type[Node]) -> Node:
        node = self.write_set.get(page_id)
        if node is None:
            return self._cache.read(page_id, node_type)
        if type(node) is not node_type:
            raise wrong_type(page_id, node_type)
        return node

    def get_mutable_extent(self, node: Node) -> Node:
        if node.page_id not in self.write_set:
            if self.is_shared(node.page_id):
                raise RuntimeError(f"{describe(node.page_id)} is shared, and must be shadowed")
            self.write_set[node.page_id] = node.duplicate_for_write()
        return cast(Node, self.write_set[node.page_id])

    def add(self, node: CachedExtent) -> PageId:
        """Name a new node. Unless something then links to it, it is garbage."""
        node.page_id = self._allocate()
        self.write_set[node.page_id] = node
        return node.page_id

    def shadow(self, node: Node) -> Node:
        """A private copy of a shared node. The caller moves its link over to the copy."""
        copy = node.copy()
        self.add(copy)
        for page_id in copy.links():
            self.link(page_id)
        return copy

    def write_block(self, data: Buffer) -> PageId:
        """Store an immutable block of data."""
        page_id = self._allocate()
        self.fresh_blocks.append(page_id)
        self._unstaged[page_id] = data
        self._unstaged_bytes += len(data)
        if self._unstaged_bytes >= _LOT_BYTES:
            self.stage_blocks()
        return page_id

    def stage_blocks(self) -> None:
        """Blocks are encoded in lots. Call before the transaction is applied."""
        if self._unstaged:
            self.page_sums.update(self._blocks.write_all(self._unstaged, mirrored=False))
            self._unstaged, self._unstaged_bytes = {}, 0
            self._blocks.spill()

    def link(self, page_id: PageId) -> None:
        if not page_id & self._foreign_mask:
            self._changes[page_id] = self._changes.get(page_id, 0) + 1

    def unlink(self, page_id: PageId) -> None:
        if not page_id & self._foreign_mask:
            self._changes[page_id] = self._changes.get(page_id, 0) - 1

    def ref_count(self, page_id: PageId) -> int:
        count = ONE_OWNER if page_id in self._born else self.allocator.ref_count(page_id)
        return count + self._changes.get(page_id, 0)

    def is_shared(self, page_id: PageId) -> bool:
        if page_id & self._foreign_mask:
            return True
        return self.ref_count(page_id) > ONE_OWNER or page_id in self._cache.readers

    def set_root(self, slot: int, page_id: PageId) -> None:
        if page_id != NO_PAGE:
            self.link(page_id)
        if self.roots[slot] != NO_PAGE:
            self.unlink(self.roots[slot])
        self.roots[slot] = page_id

    def drop(self, page_id: PageId) -> None:
        """Free a page that has lost its last link, and whose own links are moved or released."""
        if node := self.write_set.pop(page_id, None):
            node.state = State.INVALID
        if page_id in self._born:
            del self._born[page_id], self._changes[page_id]
            self.allocator.deallocate_page(page_id)
        else:
            self._dropped.append(page_id)

    def ref_updates(self) -> RefUpdates:
        changes = {page_id: change for page_id, change in self._changes.items() if change}
        return RefUpdates(list(self._born), changes, self._dropped)

    def abort(self) -> None:
        for page_id in self.fresh_blocks:
            self._blocks.free(page_id & KEY_MASK)
        for page_id in self._born:
            self.allocator.deallocate_page(page_id)
        for node in self.write_set.values():
            node.state = State.INVALID

    def _allocate(self) -> PageId:
        page_id = self.allocator.allocate_page()
        self._born[page_id] = None
        self._changes[page_id] = -1  # A page is born counting one link, which it has yet to get.
        return page_id
