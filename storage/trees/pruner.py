"""Taking items out of many trees, so that the results share what the originals shared.

A writer would copy a shared node once for each tree. Here a node is copied once for each distinct
edit of its range, and equal copies are one node.
"""

from collections.abc import Callable, Generator, Hashable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from xxhash import xxh3_128_digest

from fusefs.storage.page_id import NO_PAGE, PageId
from fusefs.storage.transactions.transaction import Transaction
from fusefs.storage.trees.btree import END, BTree, wrong_level
from fusefs.storage.trees.tree_node import TreeNode, link_to, target_of


class RangeEdit(Protocol):
    def summary(self, low: bytes, high: bytes) -> Hashable:
        """Equal only for equal edits of this range, and None if it has none."""

    def apply(self, key: bytes, value: bytes) -> bytes | None:
        """A value that is no longer, or None to take the item out."""


class NodeKeeper(Protocol):
    def transaction(self) -> AbstractContextManager[Transaction]:
        """With room for one node."""

    def hold(self, transaction: Transaction, page_id: PageId, links: list[PageId]) -> None:
        """Link to a new node, which from now on keeps its own `links` alive."""


class _PrunedNode(NamedTuple):
    page_id: PageId  # NO_PAGE if nothing is left.
    lowest: bytes


class Pruner:
    """The caller keeps every tree that it gives, and every new node, unchanged until the end."""

    def __init__(self, keeper: NodeKeeper, is_telling: Callable[[bytes], bool]) -> None:
        """A branch's key may outlive its item. None does that `is_telling`."""
        self._keeper = keeper
        self._is_telling = is_telling
        self._done: dict[tuple[PageId, Hashable], _PrunedNode] = {}
        self._made: dict[bytes, PageId] = {}

    def prune(self, tree: BTree, edit: RangeEdit) -> Generator[None, None, PageId]:
        """The new root, which is the old one if nothing changes. It yields at each node."""
        root, summary = tree.node(tree.root), edit.summary(b"", END)
        return (yield from self._prune(tree, edit, root, b"", END, summary)).page_id

    def _prune(
        self,
        tree: BTree,
        edit: RangeEdit,
        node: TreeNode,
        low: bytes,
        high: bytes,
        summary: Hashable,
    ) -> Generator[None, None, _PrunedNode]:
        page_id, level, old_keys, old_values = node.page_id, node.level, node.keys, node.values
        keys: list[bytes] = []
        values: list[bytes] = []
        lowest = b""
        if level:
            bounds = [low, *old_keys[1:], high]
            for start, end, link in zip(bounds, bounds[1:], old_values, strict=False):
                part = None if summary is None else edit.summary(start, end)
                if not (pruned := self._done.get((target_of(link), part))):
                    child = tree.node(target_of(link))
                    if child.level != level - 1:
                        raise wrong_level(child)
                    pruned = yield from self._prune(tree, edit, child, start, end, part)
                if pruned.page_id != NO_PAGE:
                    # This lies between the old key and the child's first, and takes no more room.
                    key = pruned.lowest[: len(start)] if self._is_telling(start) else start
                    keys.append(key if keys else b"")
                    values.append(link_to(pruned.page_id))
                    lowest = lowest or pruned.lowest
        elif summary is None:
            keys, values = old_keys, old_values
        else:
            for key, old in zip(old_keys, old_values, strict=True):
                if (value := edit.apply(key, old)) is not None:
                    keys.append(key)
                    values.append(value)
        if not keys:
            pruned = _PrunedNode(NO_PAGE, b"")
        elif keys == old_keys and values == old_values:
            pruned = _PrunedNode(page_id, lowest or keys[0])
        else:
            pruned = _PrunedNode(
                self._make(TreeNode(tree.owner, level, keys, values)), lowest or keys[0]
            )
        self._done[page_id, summary] = pruned
        yield
        return pruned

    def _make(self, node: TreeNode) -> PageId:
        digest = xxh3_128_digest(node.encode_body())
        if digest not in self._made:
            with self._keeper.transaction() as transaction:
                page_id, links = transaction.add(node), node.links()
                for link in links:
                    transaction.link(link)
                self._keeper.hold(transaction, page_id, links)
            self._made[digest] = page_id
        return self._made[digest]
