"""Changing the B+tree, shadowed top-down (Rodeh, "B-trees, Shadowing, and Clones").

On the way down, a node with other owners is replaced by a private copy, and its children gain a
reference. A private node keeps its PageId, so its parent does not change. On the way back up,
nodes are split, merged or removed. The tree counts every link among its values.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from functools import partial
from itertools import accumulate, pairwise
from operator import add
from typing import Final, Self, cast

from fusefs.storage.errors import DamageError, OriginError
from fusefs.storage.page_id import NO_PAGE, PageId
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import BTree, wrong_level
from fusefs.storage.trees.guard import NodeGuard
from fusefs.storage.trees.tree_node import (
    ITEM_OVERHEAD_BYTES,
    MAX_NODE_BYTES,
    TreeNode,
    link_to,
    target_of,
    targets_of,
)

_MIN_NODE_BYTES: Final = MAX_NODE_BYTES // 5
_SPLIT_BYTES: Final = MAX_NODE_BYTES * 7 // 8

Guard = NodeGuard[TreeNode]


class BTreeWriter(BTree):
    """If `root` has changed after a write, the caller moves its own link to the new root.

    Whatever holds that link must be private before the first write.
    """

    __slots__ = ("_slot", "_transaction")

    def __init__(self, transaction: Transaction, root: PageId, owner: int) -> None:
        super().__init__(transaction, root, owner)
        self._transaction = transaction
        self._slot: int | None = None

    @classmethod
    def at_root(cls, transaction: Transaction, slot: int) -> Self:
        """A writer that moves the link itself, for the tree at one of the store's roots."""
        writer = cls(transaction, transaction.roots[slot], slot)
        writer._slot = slot
        return writer

    def update(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Put each value under its key, or delete the key for None. Each node is visited once."""
        if changes:
            keys = sorted(changes)
            values = [changes[key] for key in keys]
            self._change_root(partial(self._update, keys, values, 0, len(keys)))

    def delete_range(self, low: bytes, high: bytes) -> None:
        """Whole subtrees are only unlinked, so the cost does not follow the range's size."""
        self._change_root(partial(self._delete_range, low, high))

    def shadow_path(self, key: bytes) -> None:
        """Make private each node on the way to a key, as a change of it would."""
        self._change_root(partial(self._shadow_path, key))

    def _shadow_path(self, key: bytes, guard: Guard) -> None:
        if guard.node.level:
            with self._own_child(guard, bisect_right(guard.node.keys, key) - 1) as child:
                self._shadow_path(key, child)

    def _update(
        self, keys: list[bytes], values: list[bytes | None], start: int, stop: int, guard: Guard
    ) -> None:
        is_batch = stop - start > 2 and not guard.node.level
        if is_batch and self._put_dense(guard, keys[start:stop], values[start:stop]):
            return
        while start < stop:
            node = guard.node
            at = bisect_right(node.keys, keys[start])
            end = bisect_left(keys, node.keys[at], start, stop) if at < len(node.keys) else stop
            if node.level:
                self._change_child(guard, at - 1, partial(self._update, keys, values, start, end))
            else:
                # These keys all fall into one gap, and only the first may be there already.
                first = at - 1 if at and node.keys[at - 1] == keys[start] else at
                self._put_run(guard, first, at, keys[start:end], values[start:end])
            start = end

    def _put_dense(self, guard: Guard, keys: list[bytes], values: list[bytes | None]) -> bool:
        """Make one splice of changes that lie close together in a leaf. False if they do not."""
        node = guard.node
        start, stop = bisect_left(node.keys, keys[0]), bisect_right(node.keys, keys[-1])
        if stop - start > 2 * len(keys):
            return False
        merged: dict[bytes, bytes | None]
        merged = dict(zip(node.keys[start:stop], node.values[start:stop], strict=True))
        merged.update(zip(keys, values, strict=True))
        keys = sorted(merged)
        self._put_run(guard, start, stop, keys, [merged[key] for key in keys])
        return True

    def _put_run(
        self, guard: Guard, start: int, stop: int, keys: list[bytes], values: list[bytes | None]
    ) -> None:
        if None in values:
            keys = [key for key, value in zip(keys, values, strict=True) if value is not None]
            values = [value for value in values if value is not None]
        if guard.node.values[start:stop] != values or guard.node.keys[start:stop] != keys:
            self._replace(guard, start, stop, keys, cast(list[bytes], values))

    def _delete_range(self, low: bytes, high: bytes, guard: Guard) -> None:
        keys = guard.node.keys
        if not guard.node.level:
            self._put_run(guard, bisect_left(keys, low), bisect_left(keys, high), [], [])
            return
        first, last = bisect_right(keys, low) - 1, bisect_left(keys, high) - 1
        if last > first + 1:
            self._replace(guard, first + 1, last, [], [])
        # Both edges are cut before either is rebalanced, since that moves items between them.
        edges = (first + 1, first) if last > first else (first,)
        for at in edges:
            with self._own_child(guard, at) as child:
                self._delete_range(low, high, child)
        for at in edges:
            if at < len(guard.node.keys):
                self._rebalance(guard, at)

    def _replace(
        self, guard: Guard, start: int, stop: int, keys: list[bytes], values: list[bytes]
    ) -> None:
        """Splice items, and count the links that come and go."""
        node = guard.write()
        for page_id in targets_of(node.values[start:stop]):
            self._transaction.unlink(page_id)
        for page_id in targets_of(values):
            self._transaction.link(page_id)
        node.splice(start, stop, keys, values)

    def _guard(self, page_id: PageId) -> Guard:
        return NodeGuard(self._transaction, page_id, TreeNode, self.owner)

    def _change_root(self, change: Callable[[Guard], None]) -> None:
        if self.root == NO_PAGE:
            self.root = self._transaction.add(TreeNode(self.owner, 0, [], []))
        with self._guard(self.root) as root:
            root.shadow()
            self.root = root.node.page_id
            if self._slot is not None:
                self._transaction.set_root(self._slot, self.root)
            change(root)
            while root.node.size_bytes > MAX_NODE_BYTES:
                self._add_level(root)
            while root.node.level and len(root.node.keys) <= 1:
                if root.node.keys and not self._can_read(root, 0):
                    break  # A spare level is harmless, so a damaged child need not fail the change.
                self._remove_level(root)

    def _add_level(self, root: Guard) -> None:
        """The root's items move down into a new child, so that the root keeps its PageId."""
        child = self._transaction.add(root.node.copy())
        self._transaction.link(child)
        root.write().refill(root.node.level + 1, [b""], [link_to(child)])
        self._split(root, 0)

    def _remove_level(self, root: Guard) -> None:
        if not root.node.keys:
            root.write().refill(0, [], [])
            return
        with self._own_child(root, 0) as guard:
            child = guard.node
        root.write().refill(child.level, child.keys.copy(), child.values.copy())
        self._transaction.unlink(child.page_id)
        self._transaction.drop(child.page_id)

    def _own_child(self, parent: Guard, at: int) -> Guard:
        child = self._guard(target_of(parent.node.values[at]))
        if child.node.level != parent.node.level - 1:
            raise wrong_level(child.node)
        if child.shadow():
            self._replace(parent, at, at + 1, [parent.node.keys[at]], [link_to(child.node.page_id)])
        return child

    def _change_child(self, parent: Guard, at: int, change: Callable[[Guard], None]) -> None:
        with self._own_child(parent, at) as child:
            change(child)
        if not _MIN_NODE_BYTES <= child.node.size_bytes <= MAX_NODE_BYTES:
            self._rebalance(parent, at)

    def _child(self, parent: Guard, at: int) -> TreeNode:
        return self.node(target_of(parent.node.values[at]))

    def _can_read(self, parent: Guard, at: int) -> bool:
        try:
            self._child(parent, at)
        except (DamageError, OriginError):
            return False
        return True

    def _rebalance(self, parent: Guard, at: int) -> None:
        child = self._child(parent, at)
        if not child.keys:
            self._remove_child(parent, at)
        elif child.size_bytes > MAX_NODE_BYTES:
            self._split(parent, at)
        elif child.size_bytes < _MIN_NODE_BYTES and len(parent.node.keys) > 1:
            self._merge(parent, max(0, at - 1))

    def _remove_child(self, parent: Guard, at: int) -> None:
        """Free a private child whose items are gone or have moved."""
        page_id = target_of(parent.node.values[at])
        self._replace(parent, at, at + 1, [], [])
        self._transaction.drop(page_id)
        if not at and parent.node.keys:
            parent.write().splice(0, 1, [b""], parent.node.values[:1])

    def _merge(self, parent: Guard, at: int) -> None:
        """Join a child and its right neighbour, and split them again if that is too much."""
        if not (self._can_read(parent, at) and self._can_read(parent, at + 1)):
            return  # A small node is harmless, so a damaged neighbour need not fail the change.
        with self._own_child(parent, at) as left, self._own_child(parent, at + 1) as right:
            keys = right.node.keys.copy()
            if right.node.level and keys:
                keys[0] = parent.node.keys[at + 1] if left.node.keys else b""
            end = len(left.node.keys)
            left.write().splice(end, end, keys, right.node.values.copy())
        self._remove_child(parent, at + 1)
        if left.node.size_bytes > MAX_NODE_BYTES:
            self._split(parent, at)

    def _split(self, parent: Guard, at: int) -> None:
        with self._own_child(parent, at) as guard:
            node = guard.write()
        keys, values, level = node.keys, node.values, node.level
        cuts = _cuts(node)
        links = []
        for start, stop in pairwise(cuts[1:]):
            piece = [b"", *keys[start + 1 : stop]] if level else keys[start:stop]
            page_id = self._transaction.add(TreeNode(self.owner, level, piece, values[start:stop]))
            links.append(link_to(page_id))
        self._replace(parent, at + 1, at + 1, [keys[cut] for cut in cuts[1:-1]], links)
        node.refill(level, keys[: cuts[1]], values[: cuts[1]])


def _cuts(node: TreeNode) -> list[int]:
    """Where to cut an overfull node into nearly equal pieces, from 0 to its item count."""
    sizes = map(add, map(len, node.keys), map(len, node.values))
    ends = list(accumulate([size + ITEM_OVERHEAD_BYTES for size in sizes], initial=0))
    piece_bytes = node.size_bytes // -(-node.size_bytes // _SPLIT_BYTES)
    cuts = [0]
    while ends[-1] - ends[cuts[-1]] > MAX_NODE_BYTES:
        cuts.append(max(cuts[-1] + 1, bisect_right(ends, ends[cuts[-1]] + piece_bytes) - 1))
    return [*cuts, len(node.keys)]
