"""The data map, which counts the references to every file block and tree node."""

import struct
from typing import Final

from fusefs.storage.counts.count_tree import CountTree
from fusefs.storage.counts.metadata_map import MetadataMap
from fusefs.storage.counts.space_map import EMPTY_BITMAP, OVERFLOW, MapState, SpaceMap
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_MASK

ROOT: Final = struct.Struct("<10Q")
EMPTY_ROOT: Final = bytes(ROOT.size)


class DataMap(SpaceMap):
    """Its bitmaps come from the metadata map. One whose keys are all free is not stored."""

    def __init__(self, blocks: FileBlock, root: bytes = EMPTY_ROOT) -> None:
        fields = ROOT.unpack(root)
        if max(fields) >> 62:
            raise DamageError("a space map's root is impossible")
        super().__init__(blocks, range(FIRST_DATA_KEY, KEY_MASK + 1), MapState(*fields[:4]))
        self.metadata = MetadataMap(blocks, MapState(*fields[4:8]))
        self.index = CountTree(blocks, self.metadata, fields[8])
        self.overflow = CountTree(blocks, self.metadata, fields[9])
        self._edited: dict[int, int] = {}
        self._latest: tuple[int, bytes | bytearray] = (-1, b"")

    def encode_root(self) -> bytes:
        return ROOT.pack(*self.state, *self.metadata.state, self.index.root, self.overflow.root)

    def _bitmap(self, index: int) -> bytes | bytearray:
        if index != self._latest[0]:
            key = self.index.get(index)
            self._latest = (index, self._bitmaps.get(key) if key else EMPTY_BITMAP)
        return self._latest[1]

    def _edit_bitmap(self, index: int) -> bytearray:
        self._latest = (-1, b"")
        key = self._edited.get(index) or self.index.get(index)
        if key:
            self._bitmaps.dirty[key] = self._bitmaps.get(key)
        else:
            key = self.metadata.allocate()
            self._bitmaps.dirty[key] = bytearray(EMPTY_BITMAP)
        self._edited[index] = key
        if not self.index.get(index):
            self.index.set(index, key)
        return self._bitmaps.dirty[key]

    def _overflow_count(self, key: int) -> int:
        count = self.overflow.get(key)
        if count < OVERFLOW:
            raise DamageError(f"the data map has lost the count of key {key}")
        return count

    def _set_overflow(self, key: int, count: int) -> None:
        self.overflow.set(key, count)

    def _save_pages(self) -> None:
        for index, key in list(self._edited.items()):
            if self._bitmaps.get(key) == EMPTY_BITMAP:
                self.index.set(index, 0)
                self._bitmaps.free(key)
                self.metadata.free(key)
            del self._edited[index]
        self._latest = (-1, b"")
        super()._save_pages()
        self.index.save()
        self.overflow.save()
        self.metadata.save()
