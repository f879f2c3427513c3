"""How many times the kernel has been given each node and not yet forgotten it."""

from array import array
from typing import Final

# A million held nodes take about 20 MB as neighbours, and 300 MB if each has a chunk to itself.
_CHUNK_BITS: Final = 4
_CHUNK_NODES: Final = 1 << _CHUNK_BITS
_INDEX_MASK: Final = _CHUNK_NODES - 1
_EMPTY_CHUNK: Final = array("Q", [0]) * (_CHUNK_NODES + 1)


class LookupCounts:
    """The kernel may hold millions, mostly with neighbouring numbers, so they are kept in arrays.

    A chunk's last element counts its held nodes, and the chunk goes when that reaches zero. Counts
    have the kernel's 64 bits: a file in a folder that is listed without pause can pass 2**32.
    """

    def __init__(self) -> None:
        self._chunks: dict[int, array[int]] = {}

    def __contains__(self, node: int) -> bool:
        chunk = self._chunks.get(node >> _CHUNK_BITS)
        return chunk is not None and chunk[node & _INDEX_MASK] > 0

    def __len__(self) -> int:
        return sum(chunk[_CHUNK_NODES] for chunk in self._chunks.values())

    def add(self, node: int) -> None:
        chunk = self._chunks.get(node >> _CHUNK_BITS)
        if chunk is None:
            chunk = self._chunks[node >> _CHUNK_BITS] = _EMPTY_CHUNK[:]
        index = node & _INDEX_MASK
        count = chunk[index]
        chunk[index] = count + 1
        if not count:
            chunk[_CHUNK_NODES] += 1

    def subtract(self, node: int, count: int) -> bool:
        """Return True if that was the last of the node."""
        chunk = self._chunks.get(node >> _CHUNK_BITS)
        index = node & _INDEX_MASK
        if chunk is None or not chunk[index]:
            return False
        if chunk[index] > count:
            chunk[index] -= count
            return False
        chunk[index] = 0
        chunk[_CHUNK_NODES] -= 1
        if not chunk[_CHUNK_NODES]:
            del self._chunks[node >> _CHUNK_BITS]
        return True
