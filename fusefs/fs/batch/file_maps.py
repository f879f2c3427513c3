"""Maps from the ranges of files to places and checksums, for programs that read here and there.

Looking up a small read costs nearly as much as the disk does. So a stretch of a file that gets
several is looked up all at once. The maps hold for one state of the store, and no longer.
"""

from collections.abc import Sequence
from typing import Final

from fusefs.fs.batch import extents
from fusefs.fs.records.inode import Inode
from fusefs.storage import BTree, Buffer, DataBlocks, PageId, Place
from fusefs.storage.limits import BLOCK_BYTES

_BLOCK_BYTES: Final[int] = BLOCK_BYTES
_STRETCH_BLOCKS: Final = 64
_STRETCH_BYTES: Final[int] = _STRETCH_BLOCKS * _BLOCK_BYTES
_MIN_FILE_BYTES: Final = 1 << 20
_READS_BEFORE_MAPPING: Final = 6  # Their look-ups cost about as much as mapping does.
_PLACE_FOOTPRINT_BYTES: Final = 384


class _Stretch:
    __slots__ = ("places", "read_count")

    def __init__(self) -> None:
        self.read_count = 0
        self.places: dict[int, Place] = {}  # By offset, for each extent that is one whole block.


class FileMaps:
    def __init__(self, blocks: DataBlocks, cache_bytes: int) -> None:
        self._blocks = blocks
        self._version = blocks.version
        self._stretches: dict[tuple[PageId, int, int], _Stretch] = {}
        self._limit = max(1, cache_bytes // 8 // (_STRETCH_BLOCKS * _PLACE_FOOTPRINT_BYTES))

    def read(self, tree: BTree, inode: Inode, start: int, end: int) -> Sequence[Buffer] | None:
        """A range of the stored data, or None if it must be looked up."""
        blocks, skip = self._blocks, start % _BLOCK_BYTES
        stop = skip + end - start
        if stop > _BLOCK_BYTES or inode.mapped_bytes < _MIN_FILE_BYTES or blocks.is_slow:
            return None
        if self._version != blocks.version:
            self._version, self._stretches = blocks.version, {}
        key = (tree.root, inode.number, start // _STRETCH_BYTES)
        stretch = self._stretches.get(key)
        if stretch is None:
            if len(self._stretches) >= self._limit:
                del self._stretches[next(iter(self._stretches))]
            stretch = self._stretches[key] = _Stretch()
        stretch.read_count += 1
        if stretch.read_count == _READS_BEFORE_MAPPING:
            stretch.places = self._map(tree, inode.number, start - start % _STRETCH_BYTES)
        place = stretch.places.get(start - skip)
        if place is None:
            return None
        pieces = blocks.read_at(place, skip, stop)
        if pieces is None:
            del self._stretches[key]
        return pieces

    def _map(self, tree: BTree, number: int, low: int) -> dict[int, Place]:
        try:
            whole = {
                start: page_id
                for start, end, page_id, skip in extents.overlapping(
                    tree, number, low, low + _STRETCH_BYTES
                )
                if end - start == _BLOCK_BYTES and not (skip or start % _BLOCK_BYTES)
            }
            places = self._blocks.places(list(whole.values()))
        except OSError:
            return {}  # It is for the read that meets it to report.
        return {
            start: place
            for start, place in zip(whole, places, strict=True)
            if place is not None and place.raw_bytes == _BLOCK_BYTES
        }
