"""The metadata map, which counts the pages that hold the space maps, its own among them."""

from fusefs.storage.counts.space_map import EMPTY_BITMAP, KEYS_PER_BITMAP, MapState, SpaceMap
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import FIRST_DATA_KEY


class MetadataMap(SpaceMap):
    """Each bitmap lives under the first key that it covers, so it needs no index or allocator."""

    def __init__(self, blocks: FileBlock, state: MapState) -> None:
        super().__init__(blocks, range(FIRST_DATA_KEY), state)

    def allocate(self) -> int:
        key = self.find_free()
        self.set_counts({key: 1}, 1)
        return key

    def free(self, key: int) -> None:
        self.set_counts({key: 0}, -1)

    def extend(self) -> None:
        """Bootstrap one more bitmap, whose first act is to count itself."""
        super().extend()
        key = (self.bitmap_count - 1) * KEYS_PER_BITMAP
        self._bitmaps.dirty[key] = bytearray(EMPTY_BITMAP)
        self.set_counts({key: 1}, 1)

    def _bitmap(self, index: int) -> bytearray:
        return self._bitmaps.get(index * KEYS_PER_BITMAP)

    def _edit_bitmap(self, index: int) -> bytearray:
        bitmap = self._bitmaps.dirty[index * KEYS_PER_BITMAP] = self._bitmap(index)
        return bitmap

    def _overflow_count(self, key: int) -> int:
        raise DamageError(f"the metadata map says that page {key} is shared, and none can be")

    def _set_overflow(self, key: int, count: int) -> None:
        self._overflow_count(key)
