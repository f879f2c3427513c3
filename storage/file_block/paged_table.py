"""A sparse array of pages, stored as a copy-on-write radix tree of entries.

The key table and the extent map are each one of these. Pages load on demand, a page that was never
written reads as zeros, and a checkpoint writes only the changed pages and their ancestors.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Final, NamedTuple

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Domain
from fusefs.storage.file_block.entry import ENTRY, NO_ENTRY, Entry, entry_at, set_entry
from fusefs.storage.file_block.reader import EntryReader

FANOUT: Final = 100
# With encryption's overhead this still fits one page.
TABLE_PAGE_BYTES: Final = FANOUT * ENTRY.size
MAX_HEIGHT: Final = 6
ZERO_PAGE: Final = bytes(TABLE_PAGE_BYTES)

# A page's name is its index within its level, times 8, plus its level. Leaves are level 0.
_LEVEL_BITS: Final = 3
_LEVEL_MASK: Final = 7


class TableRoot(NamedTuple):
    entry: Entry = NO_ENTRY
    height: int = 0


def level_of(name: int) -> int:
    return name & _LEVEL_MASK


def index_of(name: int) -> int:
    return name >> _LEVEL_BITS


def leaf_name(index: int) -> int:
    return index << _LEVEL_BITS


def children_of(name: int) -> range:
    """The pages that the entries of this one lead to. A leaf has none."""
    first = leaf_name(index_of(name) * FANOUT) + level_of(name) - 1
    return range(first, first + leaf_name(FANOUT) if level_of(name) else first, leaf_name(1))


def _parent_of(name: int) -> tuple[int, int]:
    index, slot = divmod(index_of(name), FANOUT)
    return leaf_name(index) + level_of(name) + 1, slot


class PagedTable:
    def __init__(
        self, reader: EntryReader, domain: Domain, root: TableRoot, limit_pages: int
    ) -> None:
        self.domain = domain
        self.dirty: set[int] = set()
        self.weak: set[int] = set()  # Pages with one bad copy, which a checkpoint will rewrite.
        self._reader = reader
        self._entry, self._height = root
        self._limit_pages = limit_pages
        self._pages: dict[int, bytearray] = {}
        self._evictable: OrderedDict[int, None] = OrderedDict()
        self._pins: dict[int, int] = {}

    @property
    def root(self) -> TableRoot:
        return TableRoot(self._entry, self._height)

    def page(self, name: int) -> bytes | bytearray:
        return self._pages.get(name) or self._load(name)

    def edit(self, name: int) -> bytearray:
        """Return a page for changing. It stays in memory until it is saved."""
        if name in self.dirty:
            return self._pages[name]
        while not self._reaches(name):
            self._add_level()
        page = self.page(name)
        if level_of(name) < self._height:
            self.edit(_parent_of(name)[0])
        self._pages[name] = page if isinstance(page, bytearray) else bytearray(page)
        self.dirty.add(name)
        return self._pages[name]

    def pin(self, name: int) -> None:
        self._pins[name] = self._pins.get(name, 0) + 1

    def unpin(self, name: int) -> None:
        if count := self._pins.pop(name) - 1:
            self._pins[name] = count
        else:
            self._make_evictable(name)

    def entry_of(self, name: int) -> Entry:
        """Where a page was last saved."""
        if not self._reaches(name):
            return NO_ENTRY
        if level_of(name) == self._height:
            return self._entry
        parent, slot = _parent_of(name)
        return entry_at(self.page(parent), slot)

    def point(self, name: int, entry: Entry) -> Entry:
        """Record a dirty page's new place in its parent, and return the old one."""
        old = self.entry_of(name)
        if level_of(name) == self._height:
            self._entry = entry
        else:
            parent, slot = _parent_of(name)
            set_entry(self.edit(parent), slot, entry)
        return old

    def mark_saved(self, name: int) -> None:
        self.dirty.remove(name)
        self.weak.discard(name)
        self._make_evictable(name)

    def dirty_at(self, level: int) -> list[int]:
        return sorted(name for name in self.dirty if level_of(name) == level)

    def walk(self) -> Iterator[tuple[int, Entry]]:
        """Every page, parents first and leaves in order. The table may change meanwhile."""
        stack = [self._height]
        while stack:
            name = stack.pop()
            entry = self.entry_of(name)
            if entry.offset or name in self.dirty:
                yield name, entry
                stack += reversed(children_of(name))

    def _reaches(self, name: int) -> bool:
        levels_above = self._height - level_of(name)
        return levels_above >= 0 and index_of(name) < FANOUT**levels_above

    def _add_level(self) -> None:
        if self._height == MAX_HEIGHT:
            raise DamageError("a table was asked for a page beyond its limit")
        self._height += 1
        self._pages[self._height] = bytearray(self._entry.encode().ljust(TABLE_PAGE_BYTES, b"\0"))
        self.dirty.add(self._height)
        self._entry = NO_ENTRY

    def _load(self, name: int) -> bytes | bytearray:
        entry = self.entry_of(name)
        if not entry.offset:
            return ZERO_PAGE
        fallbacks = self._reader.fallbacks
        try:
            page = bytearray(self._reader.load(entry, self.domain, name))
            if len(page) != TABLE_PAGE_BYTES:
                raise DamageError("it has the wrong size")
        except DamageError as error:
            table = self.domain.name.lower().replace("_", " ")
            raise DamageError(f"page {name} of the {table} is damaged: {error.strerror}") from None
        if self._reader.fallbacks != fallbacks:
            self.weak.add(name)
        self._pages[name] = page
        self._make_evictable(name)
        return page

    def _make_evictable(self, name: int) -> None:
        self._evictable[name] = None
        while len(self._evictable) > self._limit_pages:
            oldest, _ = self._evictable.popitem(last=False)
            if oldest not in self.dirty and oldest not in self._pins:
                self._pages.pop(oldest, None)
