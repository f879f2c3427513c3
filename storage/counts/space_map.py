"""SpaceMap: two bits a key, in bitmaps. The value 3 sends the reader to an overflow B-tree.

Changes gather in memory and reach the bitmaps at `save`. So changing a count cannot fail, and a
map never re-enters itself to find room for its own pages.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator
from typing import Final, NamedTuple

from fusefs.storage.counts.map_pages import MapPages
from fusefs.storage.errors import DamageError, no_space
from fusefs.storage.file_block.file_block import FileBlock

BITMAP_BYTES: Final = 4096
KEYS_PER_BITMAP: Final = 4 * BITMAP_BYTES
OVERFLOW: Final = 3
EMPTY_BITMAP: Final = bytes(BITMAP_BYTES)

_SEARCH_KEYS: Final = 128
_SLOTS: Final = range(4)
_FREE_SLOTS: Final = [[slot for slot in _SLOTS if not byte >> 2 * slot & 3] for byte in range(256)]
_BYTES_WITH_FREE: Final = bytes([byte for byte in range(256) if _FREE_SLOTS[byte]])
_HAS_FREE: Final = re.compile(b"[%s]" % re.escape(_BYTES_WITH_FREE))
_HAS_USED: Final = re.compile(b"[^\0]")


class MapState(NamedTuple):
    bitmap_count: int = 0
    allocated: int = 0
    rover: int = 0  # Where the search for free keys goes on, counted from the map's first key.
    laps: int = 0  # How often the search has started over. No key is offered twice in one lap.


def _decode_bitmap(data: bytes) -> bytearray:
    if len(data) != BITMAP_BYTES:
        raise DamageError("a space map's bitmap has the wrong size")
    return bytearray(data)


class SpaceMap(ABC):
    def __init__(self, blocks: FileBlock, keys: range, state: MapState) -> None:
        self.keys = keys
        self.bitmap_count, self.allocated, self.rover, self.laps = state
        if (
            self.bitmap_count * KEYS_PER_BITMAP > len(keys)
            or max(self.allocated, self.rover) > self.bitmap_count * KEYS_PER_BITMAP
        ):
            raise DamageError("a space map's size is impossible")
        self.changes: dict[int, int] = {}
        self.update_count = self.write_count = 0
        self._bitmaps: MapPages[bytearray] = MapPages(blocks, b"smBM", _decode_bitmap, bytes)
        self._found: list[int] = []

    @property
    def state(self) -> MapState:
        return MapState(self.bitmap_count, self.allocated, self.rover, self.laps)

    def count(self, key: int) -> int:
        count = self.changes.get(key)
        if count is None:
            index, position = divmod(key - self.keys.start, KEYS_PER_BITMAP)
            count = self._bitmap(index)[position >> 2] >> 2 * (position & 3) & 3
            if count == OVERFLOW:
                return self._overflow_count(key)
        return count

    def set_counts(self, counts: dict[int, int], allocated_change: int) -> None:
        self.changes.update(counts)
        self.allocated += allocated_change
        self.update_count += len(counts)

    def find_free(self, taken: Container[int] = ()) -> int:
        """The next key with a count of zero. The search roves on, and does not offer it again.

        `taken` holds the keys that were offered in an earlier lap, and have yet to get a count.
        """
        fruitless_laps = 0
        while not self._found:
            if self.rover == self.bitmap_count * KEYS_PER_BITMAP:
                if fruitless_laps or 2 * self.allocated >= self.rover:
                    self.extend()
                else:
                    fruitless_laps += 1
                    self.rover, self.laps = 0, self.laps + 1
            self._found = [key for key in reversed(self._search()) if key not in taken]
        return self._found.pop()

    def skip_past(self, key: int, laps: int) -> None:
        """Move the search beyond a key that was handed out before a crash."""
        position = key - self.keys.start
        self.bitmap_count = max(self.bitmap_count, position // KEYS_PER_BITMAP + 1)
        self.laps, self.rover = max((self.laps, self.rover), (laps, position + 1))
        self._found.clear()

    def extend(self) -> None:
        if (self.bitmap_count + 1) * KEYS_PER_BITMAP > len(self.keys):
            raise no_space()
        self.bitmap_count += 1

    def save(self) -> None:
        """Apply the gathered changes and stage the changed pages. It may be tried again."""
        bitmap, current = bytearray(), -1
        for key, count in sorted(self.changes.items()):
            index, position = divmod(key - self.keys.start, KEYS_PER_BITMAP)
            if index != current:
                bitmap, current = self._edit_bitmap(index), index
            shift = 2 * (position & 3)
            byte = bitmap[position >> 2]
            if count >= OVERFLOW or byte >> shift & 3 == OVERFLOW:
                self._set_overflow(key, count if count >= OVERFLOW else 0)
            bitmap[position >> 2] = byte & ~(3 << shift) | min(count, OVERFLOW) << shift
        self._save_pages()
        self.changes.clear()

    def used_keys(self, index: int) -> Iterator[int]:
        """The keys of one bitmap that have a count, as of the last save."""
        bitmap = bytes(self._bitmap(index))
        first = self.keys.start + index * KEYS_PER_BITMAP
        for match in _HAS_USED.finditer(bitmap):
            at = match.start()
            yield from [first + 4 * at + slot for slot in _SLOTS if bitmap[at] >> 2 * slot & 3]

    def _search(self) -> list[int]:
        """Move the rover past the next few free keys of its bitmap, and return them."""
        index, position = divmod(self.rover, KEYS_PER_BITMAP)
        bitmap = self._bitmap(index)
        match = _HAS_FREE.search(bitmap, position >> 2)
        start = match.start() if match else BITMAP_BYTES
        end = min(BITMAP_BYTES, start + _SEARCH_KEYS // 4)
        first = self.keys.start + index * KEYS_PER_BITMAP
        free = [
            first + 4 * at + slot for at in range(start, end) for slot in _FREE_SLOTS[bitmap[at]]
        ]
        self.rover = index * KEYS_PER_BITMAP + 4 * end
        return [key for key in free if key >= first + position and not self.changes.get(key)]

    def _save_pages(self) -> None:
        self.write_count += len(self._bitmaps.dirty)
        self._bitmaps.save()

    @abstractmethod
    def _bitmap(self, index: int) -> bytes | bytearray: ...

    @abstractmethod
    def _edit_bitmap(self, index: int) -> bytearray: ...

    @abstractmethod
    def _overflow_count(self, key: int) -> int: ...

    @abstractmethod
    def _set_overflow(self, key: int, count: int) -> None: ...
