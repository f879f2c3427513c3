"""A small B-tree from integers to integers, in pages of the metadata map.

The data map keeps its bitmap index and its overflow counts in these. They cannot use the
reference-counted B+tree, because that tree is counted by the data map.
"""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from fusefs.storage.counts.map_pages import MapPages
from fusefs.storage.counts.metadata_map import MetadataMap
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import FIRST_DATA_KEY

MAX_ITEMS = 340

_HEADER = struct.Struct("<HH")
_MAX_LEVEL = 8


@dataclass(slots=True)
class _Node:
    level: int
    keys: list[int]
    values: list[int]  # Above level 0, these are the children's keys.

    def encode(self) -> bytes:
        count = len(self.keys)
        return struct.pack(f"<HH{count}Q{count}I", self.level, count, *self.keys, *self.values)


def _decode(data: bytes) -> _Node:
    level, count = _HEADER.unpack_from(data.ljust(_HEADER.size))
    if not count or level > _MAX_LEVEL or len(data) != _HEADER.size + 12 * count:
        raise DamageError("a space map's tree node is malformed")
    numbers = struct.unpack_from(f"<{count}Q{count}I", data, _HEADER.size)
    return _Node(level, list(numbers[:count]), list(numbers[count:]))


class CountTree:
    def __init__(self, blocks: FileBlock, metadata: MetadataMap, root: int) -> None:
        self.root = root  # Zero when the tree is empty.
        self._metadata = metadata
        self._nodes = MapPages(blocks, b"smCT", _decode, _Node.encode)

    def get(self, key: int) -> int:
        """Zero stands for no value."""
        if not self.root:
            return 0
        _, leaf, at = self._path(key)[-1]
        return leaf.values[at] if at < len(leaf.keys) and leaf.keys[at] == key else 0

    def set(self, key: int, value: int) -> None:
        if not self.root:
            if value:
                self.root = self._add(_Node(0, [key], [value]))
            return
        path = self._path(key)
        name, leaf, at = path[-1]
        end = at + (at < len(leaf.keys) and leaf.keys[at] == key)
        leaf.keys[at:end], leaf.values[at:end] = ([key], [value]) if value else ([], [])
        self._nodes.dirty[name] = leaf
        if not 0 < len(leaf.keys) <= MAX_ITEMS:
            self._rebalance(path)

    def save(self) -> None:
        self._nodes.save()

    def walk(self) -> Iterator[tuple[int, list[tuple[int, int]]]]:
        """Each node's key, with its items if it is a leaf."""
        stack = [(self.root, self._node(self.root))] if self.root else []
        seen = set()
        while stack:
            name, node = stack.pop()
            if name in seen:
                raise DamageError(f"a space map's tree holds page {name} twice")
            seen.add(name)
            yield name, [] if node.level else list(zip(node.keys, node.values, strict=True))
            if node.level:
                stack += [(child, self._node(child, node)) for child in reversed(node.values)]

    def _node(self, name: int, parent: _Node | None = None) -> _Node:
        if name >= FIRST_DATA_KEY:
            raise DamageError("a space map's tree points outside the maps")
        node = self._nodes.get(name)
        if parent and node.level != parent.level - 1:
            raise DamageError("a space map's tree has a node at the wrong level")
        return node

    def _path(self, key: int) -> list[tuple[int, _Node, int]]:
        path = []
        name, node = self.root, self._node(self.root)
        while node.level:
            at = bisect_right(node.keys, key, 1) - 1
            path.append((name, node, at))
            name, node = node.values[at], self._node(node.values[at], node)
        return [*path, (name, node, bisect_left(node.keys, key))]

    def _rebalance(self, path: list[tuple[int, _Node, int]]) -> None:
        """Split full nodes and free empty ones, from the leaf up."""
        while path:
            name, node, _ = path.pop()
            if not node.keys:
                self._nodes.free(name)
                self._metadata.free(name)
                if not path:
                    self.root = 0
                    return
                parent_name, parent, at = path[-1]
                del parent.keys[at], parent.values[at]
            elif len(node.keys) > MAX_ITEMS:
                if not path:
                    parent = _Node(node.level + 1, [0], [name])
                    self.root = self._add(parent)
                    path.append((self.root, parent, 0))
                parent_name, parent, at = path[-1]
                half = len(node.keys) // 2
                right = self._add(_Node(node.level, node.keys[half:], node.values[half:]))
                parent.keys.insert(at + 1, node.keys[half])
                parent.values.insert(at + 1, right)
                del node.keys[half:], node.values[half:]
            else:
                return
            self._nodes.dirty[parent_name] = parent

    def _add(self, node: _Node) -> int:
        name = self._metadata.allocate()
        self._nodes.dirty[name] = node
        return name
