"""The extent map: how many live bytes each page of the image holds.

A page is free only when nothing lives in it, so packed neighbours are never overwritten. One table
page describes one group of image pages.
"""

import re
import struct
from collections.abc import Iterator
from typing import Final, Protocol

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.paged_table import TABLE_PAGE_BYTES, PagedTable, leaf_name
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for

GROUP_PAGES: Final = TABLE_PAGE_BYTES // 2

_COUNT: Final = struct.Struct("<H")
_COUNTS: Final = struct.Struct(f"<{GROUP_PAGES}H")
_FULL, _EMPTY = _COUNT.pack(PAGE_SIZE), _COUNT.pack(0)
_CLEAR_RUN: Final = re.compile(b"\0+")


def groups_for(page_count: int) -> int:
    return -(-page_count // GROUP_PAGES)


def split_by_group(page: int, count: int) -> Iterator[tuple[int, int, int]]:
    """Cut a run of pages into (group, first page within it, page count)."""
    while count > 0:
        group, start = divmod(page, GROUP_PAGES)
        length = min(count, GROUP_PAGES - start)
        yield group, start, length
        page, count = page + length, count - length


class PageSet:
    """A set of page numbers in memory, as a byte mask for each group that has any."""

    def __init__(self) -> None:
        self.masks: dict[int, bytearray] = {}

    def add(self, page: int, count: int) -> None:
        for group, start, length in split_by_group(page, count):
            if group not in self.masks:
                self.masks[group] = bytearray(GROUP_PAGES)
            self.masks[group][start : start + length] = b"\1" * length

    def update(self, other: "PageSet") -> None:
        for group, mask in other.masks.items():
            both = int.from_bytes(mask) | int.from_bytes(self.masks.get(group, b""))
            self.masks[group] = bytearray(both.to_bytes(GROUP_PAGES))

    def remove(self, page: int, count: int) -> None:
        for group, start, length in split_by_group(page, count):
            if mask := self.masks.get(group):
                mask[start : start + length] = bytes(length)
                if 1 not in mask:
                    del self.masks[group]


def live_mask(table: PagedTable, group: int) -> int:
    """A group's pages as bytes, of which those that hold anything are not zero."""
    page = table.page(leaf_name(group))
    return int.from_bytes(page[::2]) | int.from_bytes(page[1::2])


class Holders(Protocol):
    def look(self) -> None: ...

    def mask(self, group: int) -> int: ...


class ExtentMap:
    def __init__(self, table: PagedTable, live_bytes: int) -> None:
        self.table = table
        self.live_bytes = live_bytes
        # Pages freed since the last checkpoint was sealed, which may still need them.
        self.quarantine = PageSet()
        # Pages freed before that, which an earlier one may need until that one is durable.
        self._sealed = PageSet()
        self.quarantined_bytes = self._sealed_bytes = 0  # In both, and in the latter.
        # Maps of earlier checkpoints that are being read. Their pages stay, unless space runs out.
        self.held: list[ExtentMap] = []
        self.readers: Holders | None = None  # Of other states. Their pages stay in any case.

    def prepare(self, offset: int, size_bytes: int) -> None:
        """Load what `add` or `remove` will need for this range, so that they cannot fail."""
        group_bytes = GROUP_PAGES * PAGE_SIZE
        for group in range(offset // group_bytes, (offset + size_bytes - 1) // group_bytes + 1):
            self.table.edit(leaf_name(group))

    def add(self, offset: int, size_bytes: int) -> None:
        self._change(offset, size_bytes, 1)

    def remove(self, offset: int, size_bytes: int) -> None:
        self._change(offset, size_bytes, -1)
        first = offset // PAGE_SIZE
        self.quarantine.add(first, pages_for(offset + size_bytes) - first)
        self.quarantined_bytes += size_bytes

    def seal_quarantine(self) -> None:
        """Call as a checkpoint is sealed. What is freed later has to wait for the next."""
        self._sealed.update(self.quarantine)  # It may hold those of one that failed.
        self.quarantine, self._sealed_bytes = PageSet(), self.quarantined_bytes

    @property
    def sealed(self) -> PageSet:
        return self._sealed

    def end_quarantine(self) -> set[int]:
        """Call once that checkpoint is durable. Returns the groups that gained free space."""
        groups = set(self._sealed.masks)
        self.quarantined_bytes -= self._sealed_bytes
        self._sealed, self._sealed_bytes = PageSet(), 0
        return groups

    def counts(self, group: int) -> tuple[int, ...]:
        return _COUNTS.unpack(self.table.page(leaf_name(group)))

    def free_runs(self, group: int, end_page: int, *excluded: PageSet) -> list[tuple[int, int]]:
        """The runs of a group that may be overwritten, as (first page, page count)."""
        busy = 0 if self.readers is None else self.readers.mask(group)
        for extent_map in (self, *self.held):
            busy |= live_mask(extent_map.table, group)
        for pages in (self.quarantine, self._sealed, *excluded):
            busy |= int.from_bytes(pages.masks.get(group, b""))
        first = group * GROUP_PAGES
        runs = _CLEAR_RUN.finditer(busy.to_bytes(GROUP_PAGES), 0, max(0, end_page - first))
        return [(first + run.start(), run.end() - run.start()) for run in runs]

    def _change(self, offset: int, size_bytes: int, sign: int) -> None:
        self.prepare(offset, size_bytes)
        end = offset + size_bytes
        first_whole = pages_for(offset)
        head_end = min(end, first_whole * PAGE_SIZE)
        whole_pages, tail_bytes = divmod(end - head_end, PAGE_SIZE)
        edges = []
        for number, change in (
            (offset // PAGE_SIZE, head_end - offset),
            (end // PAGE_SIZE, tail_bytes),
        ):
            if change:
                group, slot = divmod(number, GROUP_PAGES)
                page = self.table.edit(leaf_name(group))
                count = _COUNT.unpack_from(page, 2 * slot)[0] + sign * change
                if not 0 <= count <= PAGE_SIZE:
                    raise DamageError(f"the extent map is wrong about page {number}")
                edges.append((page, slot, count))
        for page, slot, count in edges:
            _COUNT.pack_into(page, 2 * slot, count)
        for group, start, length in split_by_group(first_whole, whole_pages):
            page = self.table.edit(leaf_name(group))
            page[2 * start : 2 * (start + length)] = (_FULL if sign > 0 else _EMPTY) * length
        self.live_bytes = max(0, self.live_bytes + sign * size_bytes)
