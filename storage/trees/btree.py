"""Reading the reference-counted B+tree."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Final

from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import NO_PAGE, PageId, describe
from fusefs.storage.transactions.node_cache import NodeSource, misplaced
from fusefs.storage.trees.tree_node import LINK_BYTES, TreeNode, target_of

END: Final = b"\xff" * 300  # Sorts after every key.

Item = tuple[bytes, bytes]


class BTree:
    """An ordered map of byte strings. A root of NO_PAGE is the empty map.

    Each of its nodes bears the id of its `owner`. A link that leads to any other is damage.
    """

    __slots__ = ("owner", "root", "source")

    def __init__(self, source: NodeSource, root: PageId, owner: int) -> None:
        self.source = source
        self.root = root
        self.owner = owner

    def node(self, page_id: PageId) -> TreeNode:
        node = self.source.read(page_id, TreeNode)
        if node.owner != self.owner:
            raise misplaced(page_id)
        return node

    def get(self, key: bytes) -> bytes | None:
        if self.root == NO_PAGE:
            return None
        leaf, _ = self.leaf(key)
        keys = leaf.keys
        at = bisect_left(keys, key)
        return leaf.values[at] if at < len(keys) and keys[at] == key else None

    def items(self, low: bytes = b"", high: bytes = END) -> Iterator[Item]:
        """The items from `low` up to, but not including, `high`.

        Each leaf is found afresh from `root`, so the tree may change meanwhile.
        """
        while low < high and self.root != NO_PAGE:
            leaf, next_low = self.leaf(low)
            keys, values = leaf.keys, leaf.values
            for at in range(bisect_left(keys, low), bisect_left(keys, min(high, next_low))):
                yield keys[at], values[at]
            low = next_low

    def differences(self, other: "BTree") -> Iterator[tuple[bytes, bytes | None, bytes | None]]:
        """Each key whose value differs, in order, with its value here and in `other`.

        Equal PageIds mean equal subtrees, which are skipped unread.
        """
        mine, theirs = _Frontier(self), _Frontier(other)
        while mine.stack or theirs.stack:
            if mine.drop_shared(theirs):
                continue
            (key, level, value), (other_key, other_level, other_value) = mine.top(), theirs.top()
            if level == other_level and value == other_value and (level >= 0 or key == other_key):
                mine.stack.pop()
                theirs.stack.pop()
                continue
            # Whichever comes first must be dealt with, and of two that start alike, the taller.
            first, first_level, side = min((key, -level, 0), (other_key, -other_level, 1))
            if -first_level >= 0:
                (mine, theirs)[side].expand()
            else:
                yield first, mine.pop_if(first), theirs.pop_if(first)

    def path_to(self, key: bytes) -> list[PageId]:
        """The nodes that a change of this key would copy."""
        path = [self.root] if self.root != NO_PAGE else []
        while path and (node := self.node(path[-1])).level:
            path.append(target_of(node.values[bisect_right(node.keys, key) - 1]))
            if self.node(path[-1]).level != node.level - 1:
                raise wrong_level(node)
        return path

    def leaf(self, key: bytes) -> tuple[TreeNode, bytes]:
        """The leaf where a key belongs, and the first key that belongs further right."""
        read, owner = self.source.read, self.owner  # `node`, without the cost of calling it.
        node = read(self.root, TreeNode)
        bound = END
        while node.owner == owner:
            if not (level := node.level):
                return node, bound
            keys = node.keys
            at = bisect_right(keys, key)
            if at < len(keys) and keys[at] < bound:
                bound = keys[at]
            node = read(int.from_bytes(node.values[at - 1][1:LINK_BYTES], "little"), TreeNode)
            if node.level != level - 1:
                raise wrong_level(node)
        raise misplaced(node.page_id)


def wrong_level(node: TreeNode) -> DamageError:
    return DamageError(f"{describe(node.page_id)} is at the wrong level of its tree")


class _Frontier:
    """What is left of a tree, next last: (lowest key, level, value). Items have level -1."""

    def __init__(self, tree: BTree) -> None:
        self.stack: list[tuple[bytes, int, bytes]] = []
        self._tree = tree
        if tree.root != NO_PAGE:
            self._push(b"", tree.node(tree.root))

    def top(self) -> tuple[bytes, int, bytes]:
        return self.stack[-1] if self.stack else (END, -1, b"")

    def drop_shared(self, other: "_Frontier") -> bool:
        """Pass over what comes next in both. Say whether there was any."""
        mine, theirs, count = self.stack, other.stack, len(self.stack)
        while mine and theirs and mine[-1] == theirs[-1]:
            mine.pop()
            theirs.pop()
        return len(mine) < count

    def pop_if(self, key: bytes) -> bytes | None:
        return self.stack.pop()[2] if self.stack and self.top()[:2] == (key, -1) else None

    def expand(self) -> None:
        low, level, link = self.stack.pop()
        node = self._tree.node(target_of(link))
        if node.level != level:
            raise wrong_level(node)
        self._push(low, node)

    def _push(self, low: bytes, node: TreeNode) -> None:
        keys = [low, *node.keys[1:]] if node.level else node.keys
        if keys and not (low <= min(keys[:2]) and keys[-1] < self.top()[0]):
            raise DamageError(f"{describe(node.page_id)} holds keys that belong elsewhere")
        items = zip(reversed(keys), reversed(node.values), strict=True)
        self.stack += [(key, node.level - 1, value) for key, value in items]
