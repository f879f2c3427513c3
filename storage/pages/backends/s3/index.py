"""Finding pages: the head names tables, a table names regions, and a region names packs."""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Generic, TypeVar

from fusefs.storage.pages.backends.s3 import layout
from fusefs.storage.pages.backends.s3.cache import ObjectCache
from fusefs.storage.pages.backends.s3.layout import REGION_PAGES, TABLE_REGIONS, Reference, Region
from fusefs.storage.pages.backends.s3.runs import Run
from fusefs.storage.pages.backends.s3.uploader import Uploader

Node = TypeVar("Node")
Table = dict[int, Reference]

_CACHED_ENTRIES = 1 << 16
_ENTRIES_FOR_A_NODE = 8
_MAX_CHANGED_REGIONS = 32


class _Recent(Generic[Node]):
    """The decoded nodes used last, up to a number of entries in all."""

    def __init__(self, entries_of: Callable[[Node], Sized]) -> None:
        self._entries_of = entries_of
        self._nodes: OrderedDict[int, tuple[Node, int]] = OrderedDict()
        self._entries = 0

    def get(self, number: int, load: Callable[[int], Node]) -> Node:
        if number not in self._nodes:
            self.put(number, load(number))
        self._nodes.move_to_end(number)
        return self._nodes[number][0]

    def put(self, number: int, node: Node) -> None:
        if number in self._nodes:
            self._entries -= self._nodes.pop(number)[1]
        entries = len(self._entries_of(node)) + _ENTRIES_FOR_A_NODE
        while self._nodes and self._entries + entries > _CACHED_ENTRIES:
            self._entries -= self._nodes.popitem(last=False)[1][1]
        self._nodes[number] = node, entries
        self._entries += entries


class Index:
    def __init__(self, cache: ObjectCache, tables: Mapping[int, Reference]) -> None:
        self._cache = cache
        self.tables = dict(tables)
        self.changed: dict[int, Region] = {}
        self._tables: _Recent[Table] = _Recent(lambda table: table)
        self._regions: _Recent[Region] = _Recent(lambda region: region.runs.runs)

    def locate(self, page: int, end: int) -> list[Run[Reference]]:
        return [
            run
            for number in region_numbers(page, end)
            for run in self._region(number).runs.between(page, end)
        ]

    def edit(self, number: int) -> Region:
        """The region, kept in memory until `save`."""
        return self.changed.setdefault(number, self._region(number))

    def regions_using(self, page: int, end: int) -> Iterator[int]:
        """The regions that store any of these pages, at a cost that follows what is stored."""
        wanted, unsaved = region_numbers(page, end), set(self.changed)
        for table in range(page // REGION_PAGES // TABLE_REGIONS, _table_end(wanted)):
            stored = {table * TABLE_REGIONS + slot for slot in self._table(table)}
            for number in sorted(stored | {n for n in unsaved if n // TABLE_REGIONS == table}):
                if number in wanted and self._region(number).runs.between(page, end):
                    yield number

    @property
    def is_crowded(self) -> bool:
        """Whether the changed regions take as much memory as they may."""
        entries = sum(len(region.runs.runs) for region in self.changed.values())
        return len(self.changed) > _MAX_CHANGED_REGIONS or entries > 2 * _CACHED_ENTRIES

    def save(self, uploader: Uploader) -> None:
        """Write the changed regions and their tables as new objects."""
        for number, members in itertools.groupby(
            sorted(self.changed), lambda region: region // TABLE_REGIONS
        ):
            table = dict(self._table(number))
            for member in members:
                region = self.changed[member]
                data = layout.encode_region(region) if region.packs else None
                _replace(uploader, table, member % TABLE_REGIONS, data)
                self._regions.put(member, region)
            _replace(uploader, self.tables, number, layout.encode_table(table) if table else None)
            self._tables.put(number, table)
        self.changed.clear()

    def _region(self, number: int) -> Region:
        return self.changed.get(number) or self._regions.get(number, self._load_region)

    def _table(self, number: int) -> Table:
        return self._tables.get(number, self._load_table) if number in self.tables else {}

    def _load_region(self, number: int) -> Region:
        source = self._table(number // TABLE_REGIONS).get(number % TABLE_REGIONS)
        if source is None:
            return Region()
        return layout.decode_region(self._cache.read_verified(source), source.key, number)

    def _load_table(self, number: int) -> Table:
        source = self.tables[number]
        return layout.decode_table(self._cache.read_verified(source), source.key)


def region_numbers(page: int, end: int) -> range:
    return range(page // REGION_PAGES, -(-end // REGION_PAGES))


def _table_end(regions: range) -> int:
    return -(-regions.stop // TABLE_REGIONS)


def _replace(uploader: Uploader, parent: Table, slot: int, data: bytes | None) -> None:
    old = parent.get(slot)
    if data is None:
        parent.pop(slot, None)
    else:
        parent[slot] = uploader.add(data)
    if old:
        uploader.retire(old)
