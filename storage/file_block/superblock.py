"""The superblock: the root of every checksum. Two slots take turns, and each is kept twice."""

import struct
from dataclasses import dataclass

from xxhash import xxh3_64_digest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.entry import NO_ENTRY, Entry, entry_at
from fusefs.storage.file_block.free_pool import NO_LIMIT
from fusefs.storage.file_block.header import read_sector
from fusefs.storage.file_block.paged_table import MAX_HEIGHT, TableRoot
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import FIXED_PAGES, HOME_JOURNAL, SECTOR_BYTES, SUPERBLOCK_PAGES

MAX_JOURNAL_PAGES = 2048

_MAGIC = b"fusefsSB"
_FIELDS = struct.Struct("<9QBB6x120s")
_NO_TABLE = TableRoot()


@dataclass(frozen=True)
class Superblock:
    sequence: int = 0
    page_count: int = FIXED_PAGES
    cap_pages: int = NO_LIMIT
    live_bytes: int = 0
    raw_bytes: int = 0  # Of all keyed blocks, before and after compression, counting one copy.
    stored_bytes: int = 0
    journal: tuple[int, int] = HOME_JOURNAL
    journal_seed: int = 0
    key_table: TableRoot = _NO_TABLE
    extent_map: TableRoot = _NO_TABLE
    anchor: Entry = NO_ENTRY  # The state of the layers above.

    def encode(self, codec: Codec) -> bytes:
        entries = (self.key_table.entry, self.extent_map.entry, self.anchor)
        fields = _FIELDS.pack(
            self.sequence,
            self.page_count,
            self.cap_pages,
            self.live_bytes,
            self.raw_bytes,
            self.stored_bytes,
            *self.journal,
            self.journal_seed,
            self.key_table.height,
            self.extent_map.height,
            b"".join(entry.encode() for entry in entries),
        )
        checked = (_MAGIC + codec.seal(fields, Domain.SUPERBLOCK, 0)).ljust(SECTOR_BYTES - 8, b"\0")
        return checked + xxh3_64_digest(checked)

    @classmethod
    def decode(cls, sector: bytes, codec: Codec) -> "Superblock | None":
        if not sector.startswith(_MAGIC) or xxh3_64_digest(sector[:-8]) != sector[-8:]:
            return None
        sealed = sector[len(_MAGIC) : len(_MAGIC) + _FIELDS.size + codec.overhead_bytes]
        try:
            fields = _FIELDS.unpack(codec.unseal(sealed, Domain.SUPERBLOCK, 0))
        except DamageError:
            return None
        sequence, page_count, cap_pages, live_bytes, raw_bytes, stored_bytes = fields[:6]
        journal_page, journal_pages, seed, key_height, extent_height, entries = fields[6:]
        if (
            max(key_height, extent_height) > MAX_HEIGHT
            or max(fields[:6]) >> 62
            or not FIXED_PAGES <= page_count <= cap_pages <= NO_LIMIT
            or not 0 < journal_pages <= min(MAX_JOURNAL_PAGES, page_count - journal_page)
            or (journal_page < FIXED_PAGES and (journal_page, journal_pages) != HOME_JOURNAL)
        ):
            return None
        return cls(
            sequence,
            page_count,
            cap_pages,
            live_bytes,
            raw_bytes,
            stored_bytes,
            (journal_page, journal_pages),
            seed,
            TableRoot(entry_at(entries, 0), key_height),
            TableRoot(entry_at(entries, 1), extent_height),
            entry_at(entries, 2),
        )


class SuperblockSlots:
    def __init__(self, cache: BlockCache, codec: Codec) -> None:
        self._cache = cache
        self._codec = codec
        self._newest_slot = 0

    def load(self, *, salvage: bool = False) -> Superblock:
        """Return the newest superblock. With `salvage`, the newest that survives."""
        slots = [self._best_copy(pages) for pages in SUPERBLOCK_PAGES]
        found = {slot: best for slot, best in enumerate(slots) if best}
        if not found:
            raise DamageError("every superblock of the image is damaged: restore it from a copy")
        if len(found) < len(slots) and not salvage:
            raise DamageError(
                "both copies of a superblock are damaged, so the latest changes may be lost: "
                "run `fusefs fsck -y`"
            )
        self._newest_slot = max(found, key=lambda slot: found[slot].sequence)
        return found[self._newest_slot]

    def damaged_pages(self) -> list[int]:
        return [page for pages in SUPERBLOCK_PAGES for page in pages if not self._read(page)]

    def mend(self) -> None:
        """Rewrite each copy that is damaged, or that a power cut left behind its twin."""
        for pages in SUPERBLOCK_PAGES:
            best = self._best_copy(pages)
            for page in pages:
                if best and self._read(page) != best:
                    self._cache.put(page, best.encode(self._codec))
                    self._cache.sync()

    def store(self, superblock: Superblock) -> None:
        """Replace the older slot, durably."""
        encoded = superblock.encode(self._codec)
        for page in SUPERBLOCK_PAGES[1 - self._newest_slot]:
            self._cache.put(page, encoded)
        self._cache.sync()
        self._newest_slot = 1 - self._newest_slot

    def _best_copy(self, pages: tuple[int, int]) -> Superblock | None:
        copies = [copy for page in pages if (copy := self._read(page))]
        return max(copies, key=lambda copy: copy.sequence, default=None)

    def _read(self, page: int) -> Superblock | None:
        return Superblock.decode(read_sector(self._cache, page, SECTOR_BYTES), self._codec)
