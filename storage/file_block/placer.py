"""Giving stored bytes a place in the image, and taking places back."""

from collections.abc import Sequence
from typing import Final

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import RAW, Codec
from fusefs.storage.file_block.entry import NO_ENTRY, Encoded, Entry, are_far
from fusefs.storage.file_block.extent_map import ExtentMap
from fusefs.storage.file_block.free_pool import FreePool
from fusefs.storage.file_block.label import labelled
from fusefs.storage.file_block.paged_table import TABLE_PAGE_BYTES, ZERO_PAGE, PagedTable
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import FAR_APART_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, pages_for

_MAX_RUN_PAGES: Final = 512


class Placer:
    """Packs blocks end to end into runs of free pages. A written run is never added to."""

    def __init__(self, cache: BlockCache, codec: Codec, extent_map: ExtentMap, pool: FreePool):
        self.keeps_far_apart = False  # Whether two copies get 1 MiB between them.
        self._cache = cache
        self._codec = codec
        self._extent_map = extent_map
        self._pool = pool
        self._released: list[tuple[int, int]] = []

    def place(self, blocks: Sequence[Encoded]) -> list[Entry]:
        """Write all the blocks, or fail with nothing changed.

        File data, first copies and second copies go into separate runs, so the two copies of a
        block never share a page, and short-lived metadata does not hold pages of data. Blocks
        of whole pages go first, which aligns them and wastes nothing.
        """
        offsets, mirrors = [0] * len(blocks), [0] * len(blocks)
        # The indexes of single data, of data that is kept twice, and of metadata.
        kinds: list[list[int]] = [[], [], []]
        for index, block in enumerate(blocks):
            kinds[1 + block.is_metadata if block.mirrored else 0].append(index)
        for indexes in kinds[:2]:
            indexes.sort(key=lambda index: len(blocks[index].stored) % PAGE_SIZE != 0)
        runs: list[tuple[int, int]] = []
        try:
            for indexes in filter(None, kinds):
                pieces = [blocks[index].stored for index in indexes]
                firsts = self._write(pieces, runs, [])
                for index, offset in zip(indexes, firsts, strict=True):
                    offsets[index] = offset
                if indexes is not kinds[0]:
                    seconds = self._write(pieces, runs, firsts if self.keeps_far_apart else [])
                    for index, offset in zip(indexes, seconds, strict=True):
                        mirrors[index] = offset
        except BaseException:
            for page, size_bytes in runs:
                self._pool.give_back(page, pages_for(size_bytes))
            raise
        for page, size_bytes in runs:
            self._occupy(page, size_bytes)
        return [
            Entry(
                offsets[index],
                mirrors[index],
                xxh3_64_intdigest(stored),
                generation,
                len(stored),
                raw_bytes,
                method,
            )
            for index, (stored, generation, raw_bytes, method, _) in enumerate(blocks)
        ]

    def take_pages(self, count: int, size_bytes: int, twin: int = 0) -> int:
        """Allocate neighbouring pages for a caller that writes them itself."""
        page, _ = self._allocate(size_bytes, count, twin)
        try:
            self._extent_map.prepare(page * PAGE_SIZE, size_bytes)
        except BaseException:
            self._pool.give_back(page, count)
            raise
        self._occupy(page, size_bytes)
        return page

    def release(self, entry: Entry) -> None:
        """Note that an entry's places are dead. It cannot fail, since the work comes later."""
        if is_plausible(entry):
            self._released += [(offset, entry.stored_bytes) for offset in entry.places]

    def release_pages(self, page: int, count: int) -> None:
        self._released.append((page * PAGE_SIZE, count * PAGE_SIZE))

    def apply_releases(self) -> None:
        while self._released:
            offset, size_bytes = self._released[-1]
            if offset + size_bytes > self._pool.page_count * PAGE_SIZE:
                raise DamageError(f"a block at byte {offset} lies past the image's end")
            self._extent_map.remove(offset, size_bytes)
            self._released.pop()

    def save_key_table(self, table: PagedTable, uuid: bytes, sequence: int) -> None:
        """Write the changed pages as packed blocks, children before parents."""
        for level in range(table.root.height + 1):
            names = table.dirty_at(level)
            filled = [name for name in names if table.page(name) != ZERO_PAGE]
            blocks = []
            for name in filled:
                stored, method = self._codec.encode(table.page(name), table.domain, name)
                if not level:
                    stored = labelled(uuid, name, sequence, stored, method)
                blocks.append(Encoded(stored, 0, TABLE_PAGE_BYTES, method, True))
            entries = dict(zip(filled, self.place(blocks), strict=True))
            for name in names:
                self.release(table.point(name, entries.get(name, NO_ENTRY)))
                table.mark_saved(name)

    def save_extent_map(self) -> None:
        """Write the extent map, which must record the places of its own pages.

        So they have a fixed size, and all get their places before any is encoded.
        """
        table = self._extent_map.table
        placed = self._place_extent_map()
        for level in range(table.root.height + 1):
            for name in table.dirty_at(level):
                if name in placed:
                    stored = self._codec.seal(table.page(name), table.domain, name)
                    entry = placed[name]._replace(checksum=xxh3_64_intdigest(stored))
                    for offset in entry.places:
                        self._cache.put(offset // PAGE_SIZE, stored)
                    table.point(name, entry)
        self._cache.flush()
        for name in list(table.dirty):
            table.mark_saved(name)

    def _place_extent_map(self) -> dict[int, Entry]:
        """Placing a page can dirty another, but each is placed only once, so this ends."""
        table = self._extent_map.table
        placed: dict[int, Entry] = {}
        changed = True
        while changed:
            changed = False
            self.apply_releases()
            for name in sorted(table.dirty - placed.keys()):
                if table.page(name) != ZERO_PAGE:
                    placed[name] = self._take_table_page()
                old = table.point(name, placed.get(name, NO_ENTRY))
                self.release(old)
                changed |= name in placed or bool(old.offset)
        return placed

    def _take_table_page(self) -> Entry:
        size_bytes = TABLE_PAGE_BYTES + self._codec.overhead_bytes
        first = self.take_pages(1, size_bytes) * PAGE_SIZE
        entry = Entry(first, 0, 0, 0, size_bytes, TABLE_PAGE_BYTES, RAW)
        try:
            twin = first if self.keeps_far_apart else 0
            return entry._replace(mirror=self.take_pages(1, size_bytes, twin) * PAGE_SIZE)
        except BaseException:
            self.release(entry)
            raise

    def _allocate(self, size_bytes: int, wanted_pages: int, twin: int) -> tuple[int, int]:
        """Pages that start with room for so many bytes, far from their twin if they have one."""
        pages = pages_for(size_bytes)
        if not twin:
            return self._pool.allocate(pages, wanted_pages)
        zone = range(
            twin // PAGE_SIZE - FAR_APART_PAGES, pages_for(twin + size_bytes) + FAR_APART_PAGES
        )
        return self._pool.allocate_outside(pages, wanted_pages, zone)

    def _write(
        self, pieces: list[Buffer], runs: list[tuple[int, int]], twins: list[int]
    ) -> list[int]:
        """Write pieces into as many runs as it takes, and return the offset of each.

        If `twins` has the offsets of their first copies, each piece keeps far from its own.
        """
        offsets: list[int] = []
        left_bytes = sum(map(len, pieces))
        while len(offsets) < len(pieces):
            start = len(offsets)
            wanted_pages = min(pages_for(left_bytes), _MAX_RUN_PAGES)
            page, count = self._allocate(
                len(pieces[start]), wanted_pages, twins[start] if twins else 0
            )
            size_bytes = 0
            for index in range(start, len(pieces)):
                if size_bytes + len(pieces[index]) > count * PAGE_SIZE:
                    break
                offset = page * PAGE_SIZE + size_bytes
                if twins and size_bytes and not are_far(offset, twins[index], len(pieces[index])):
                    break
                offsets.append(offset)
                size_bytes += len(pieces[index])
            self._pool.give_back(page + pages_for(size_bytes), count - pages_for(size_bytes))
            runs.append((page, size_bytes))
            self._extent_map.prepare(page * PAGE_SIZE, size_bytes)
            self._cache.write(page, pieces[start : len(offsets)], size_bytes)
            left_bytes -= size_bytes
        return offsets

    def _occupy(self, page: int, size_bytes: int) -> None:
        self._extent_map.add(page * PAGE_SIZE, size_bytes)
        self._pool.claimed.remove(page, pages_for(size_bytes))
