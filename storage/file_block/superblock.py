"""The superblock: the root of every checksum. Two slots take turns, and each is kept twice."""

import struct
from dataclasses import dataclass
from itertools import chain

from xxhash import xxh3_64_digest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.entry import NO_ENTRY, Entry, entry_at
from fusefs.storage.file_block.free_pool import NO_LIMIT
from fusefs.storage.file_block.header import read_sector
from fusefs.storage.file_block.paged_table import MAX_HEIGHT, TableRoot
from fusefs.storage.file_block.storing import Storing
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import (
    FAR_HEADER_PAGE,
    FAR_PAGES,
    FAR_SUPERBLOCK_PAGES,
    FIXED_PAGES,
    HEADER_PAGES,
    HOME_JOURNAL,
    SECTOR_BYTES,
    SUPERBLOCK_PAGES,
)
from fusefs.storage.pages.syncs import Commit

MAX_JOURNAL_PAGES = 2048

_MAGIC = b"fusefsSB"
_FIELDS = struct.Struct("<9QBBBB??2x120s")
_NO_TABLE = TableRoot()
_ALL_PAGES = tuple(
    (*near, far) for near, far in zip(SUPERBLOCK_PAGES, FAR_SUPERBLOCK_PAGES, strict=True)
)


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
    storing: Storing | None = None  # None: as the header says.
    has_far_pages: bool = False

    def encode(self, codec: Codec) -> bytes:
        entries = (self.key_table.entry, self.extent_map.entry, self.anchor)
        level, dedup, copies = self.storing or (0, False, 0)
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
            copies,
            level,
            dedup,
            self.has_far_pages,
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
        journal_page, journal_pages, seed, key_height, extent_height = fields[6:11]
        copies, level, dedup, has_far_pages, entries = fields[11:]
        storing = Storing(level, dedup, copies) if copies else None
        if (
            max(key_height, extent_height) > MAX_HEIGHT
            or max(fields[:6]) >> 62
            or (storing and not storing.is_possible)
            or (has_far_pages and page_count < sum(FAR_PAGES))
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
            storing,
            has_far_pages,
        )


class SuperblockSlots:
    def __init__(self, cache: BlockCache, codec: Codec, *, has_far_pages: bool = False) -> None:
        self.pages: tuple[tuple[int, ...], ...] = _ALL_PAGES if has_far_pages else SUPERBLOCK_PAGES
        self._cache = cache
        self._codec = codec
        self._newest_slot = 0

    def load(self, *, salvage: bool = False) -> Superblock:
        """Return the newest superblock. With `salvage`, the newest that survives.

        A reader beside a writer keeps that one, and its journal, from here on.
        """
        io = self._cache.pages.io
        superblock, sharing = self._load(salvage), None if io.writable else io._sharing
        while sharing and not sharing.state:
            headers = (*HEADER_PAGES, *([FAR_HEADER_PAGE] if self.pages == _ALL_PAGES else []))
            journal = range(superblock.journal[0], sum(superblock.journal))
            sharing.freeze(superblock.sequence, chain(headers, *self.pages), journal)
            if (later := self._load(salvage)) != superblock:
                sharing.let_go()
                superblock = later
        return superblock

    def _load(self, salvage: bool) -> Superblock:
        slots = [self._best_copy(pages) for pages in SUPERBLOCK_PAGES]
        # Those pages hold blocks in other images, so they are asked last.
        witnesses = slots if any(slots) else [self._best_copy(FAR_SUPERBLOCK_PAGES)]
        if any(copy and copy.has_far_pages for copy in witnesses):
            self.pages = _ALL_PAGES
            slots = [self._best_copy(pages) for pages in self.pages]
        found = {slot: best for slot, best in enumerate(slots) if best}
        if not found:
            raise DamageError("every superblock of the image is damaged: restore it from a copy")
        if len(found) < len(slots) and not salvage:
            raise DamageError(
                "both copies of a superblock are damaged, so the latest changes may be lost: "
                "run `fusefs fsck -y` on a copy"
            )
        self._newest_slot = max(found, key=lambda slot: found[slot].sequence)
        return found[self._newest_slot]

    def damaged_pages(self) -> list[int]:
        return [page for pages in self.pages for page in pages if not self._read(page)]

    def mend(self) -> None:
        """Rewrite each copy that is damaged, or that a power cut left behind its twin."""
        for pages in self.pages:
            best = self._best_copy(pages)
            for page in pages:
                if best and self._read(page) != best:
                    self._cache.put(page, best.encode(self._codec))
                    self._cache.sync()

    def replacing_older(self, superblock: Superblock) -> Commit:
        encoded = superblock.encode(self._codec)
        for page in self.pages[1 - self._newest_slot]:
            self._cache.put(page, encoded)
        yield
        self._newest_slot = 1 - self._newest_slot
        if superblock.has_far_pages and self.pages != _ALL_PAGES:
            self.pages = _ALL_PAGES  # Only now, so that no far copy claims a free page.
            self.mend()

    def prepare_far_pages(self) -> None:
        """Fill them before a superblock claims them, so that they never look damaged."""
        for *near, far in _ALL_PAGES:
            if best := self._best_copy(tuple(near)):
                self._cache.put(far, best.encode(self._codec))

    def _best_copy(self, pages: tuple[int, ...]) -> Superblock | None:
        copies = [copy for page in pages if (copy := self._read(page))]
        return max(copies, key=lambda copy: copy.sequence, default=None)

    def _read(self, page: int) -> Superblock | None:
        if page >= self._cache.pages.io.page_count():
            return None
        return Superblock.decode(read_sector(self._cache, page, SECTOR_BYTES), self._codec)
