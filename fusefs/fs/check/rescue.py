"""Giving records to the trees, parts of trees and data that the catalog no longer leads to."""

import os
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import chain, count

from fusefs.fs.check.loose_data import tree_of_blocks
from fusefs.fs.check.report import Report, shown_path
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import COUNTER, COUNTER_KEY, Kind, TreeRecord, key_of
from fusefs.fs.records.inode import ROOT
from fusefs.fs.records.limits import INODE_BITS
from fusefs.storage import PageId, Progress, target_of
from fusefs.storage.check import LINK_BYTES, Salvage, Shape, Survey, TreeNode
from fusefs.storage.errors import DamageError

_MAIN_KEY = key_of(Kind.MAIN, b"")
_FIRST_KEY = items.prefix(ROOT, items.INODE)


def new_record(kind: Kind, name: bytes, root: PageId, tree_id: int = 0) -> TreeRecord:
    return TreeRecord(kind, name, root, tree_id, 0, time.time_ns(), os.urandom(16))


def counter_in(value: bytes) -> int | None:
    return COUNTER.unpack(value)[0] if len(value) == COUNTER.size and not value[0] else None


def _last_number(shape: Shape) -> int:
    return int.from_bytes(shape.last[:8])


class Rescue:
    """It adds to `records`, which end up with a main tree whatever is lost."""

    def __init__(
        self, survey: Survey, report: Report, records: list[TreeRecord], next_number: int
    ) -> None:
        self.next_number = next_number
        self._survey = survey
        self._report = report
        self._records = records
        self._salvage = Salvage(survey, roots.FILES)

    def run(self, malformed: list[tuple[bytes, bytes]]) -> Iterator[Progress | None]:
        """`malformed` are the catalog's items that are no records."""
        survey, salvage = self._survey, self._salvage
        damaged = {gap.owner for gap in survey.gaps}
        has_lost_records = bool(malformed or damaged & {roots.CATALOG, roots.SAVEPOINTS})
        has_lost_items = roots.FILES in damaged
        if self._has_main and not (has_lost_records or has_lost_items or survey.has_leaked_nodes):
            return
        if not self._has_main:
            self._report.add("the catalog has lost the main tree", "/", lossy=True)
        found = yield from self._nameless_trees(malformed)
        # Damage leaves a tree's count as it was. If none is missing a link, main became garbage.
        if not (self._has_main or (has_lost_records and found) or survey.in_use):
            known_count = len(self._records)
            yield from self._search_garbage()
            found += yield from salvage.trees(_FIRST_KEY)
            self._prefer_later_main(found)
            for record in self._records[known_count:]:
                message = "the tree was found among freed blocks, and may be as it was earlier"
                self._report.add(message, shown_path(record), lossy=True)
        if not self._has_main:
            self._choose_main(found)
        for root in found:
            message = "files that no snapshot or branch leads to any more are kept here"
            self._add_snapshot((b"recovered-%d" % number for number in count(1)), root, message)
        if has_lost_items or salvage.has_garbage:
            yield from self._keep_loose_data()

    @property
    def _has_main(self) -> bool:
        return any(record.kind is Kind.MAIN for record in self._records)

    def _nameless_trees(
        self, malformed: list[tuple[bytes, bytes]]
    ) -> Generator[None, None, list[PageId]]:
        found = yield from self._salvage.trees(_FIRST_KEY)
        for key, value in malformed:
            if value[0] and len(value) >= LINK_BYTES:
                found.insert(len(found) if key == _MAIN_KEY else 0, target_of(value))
        return found

    def _search_garbage(self) -> Iterator[Progress | None]:
        """Earlier catalogs may be there too, and give the trees their names."""
        yield from self._salvage.include_garbage()
        named: dict[bytes, list[TreeRecord]] = {}
        for leaf in self._salvage.leaves(roots.CATALOG):
            for key, value in zip(leaf.keys, leaf.values, strict=True):
                if key == COUNTER_KEY:
                    self.next_number = max(self.next_number, counter_in(value) or 0)
                with suppress(DamageError):
                    record = TreeRecord.decode(key, value)
                    named.setdefault(key, []).append(record)
        taken = {record.key for record in self._records}
        for key, (record, *_) in sorted(named.items()):
            if key in taken or record.kind is Kind.DRAFT:
                continue
            if root := (yield from self._salvage.claim(record.root)):
                # Nothing proves that it is just as it was sent.
                self._records.append(record._replace(root=root, uuid=os.urandom(16)))
            elif record.kind is not Kind.MAIN:
                self._report.add("the whole tree is lost", shown_path(record), lossy=True)

    def _prefer_later_main(self, found: list[PageId]) -> None:
        """A tree with numbers that the catalog had yet to give out proves the catalog outdated."""
        main = next((record for record in self._records if record.kind is Kind.MAIN), None)
        shape = self._salvage.shape(found[-1]) if found else None
        if main and shape and shape.first <= _FIRST_KEY and _last_number(shape) >= self.next_number:
            self._records.remove(main)
            if all(record.root != main.root for record in self._records):
                found.insert(0, main.root)

    def _choose_main(self, found: list[PageId]) -> None:
        """A snapshot keeps its root and the tree that goes on gets a new one: the newest wins."""
        if found:
            root = found.pop()
            message = "the newest tree that was found takes its place, and may be an earlier one"
        else:
            root = self._survey.inventory.add_node(TreeNode(roots.FILES, 0, [], []))
            message = "none of its files was found, so it starts again empty"
        self._records.append(new_record(Kind.MAIN, b"", root))
        self._report.add(message, "/", lossy=True)

    def _keep_loose_data(self) -> Iterator[None]:
        if blocks := (yield from self._salvage.data()):
            first_number = self._unused_number(len(blocks))
            root, end_number = tree_of_blocks(self._survey.inventory, blocks, first_number)
            self.next_number = max(self.next_number, end_number)
            names = chain([b"recovered-data"], (b"recovered-data-%d" % n for n in count(2)))
            message = f"{len(blocks)} blocks of data whose files are lost are kept here"
            self._add_snapshot(names, (yield from self._salvage.claim(root)), message)

    def _unused_number(self, needed: int) -> int:
        shapes = (shape for shape in self._survey.walk.shapes.values() if shape)
        lasts = (_last_number(shape) for shape in shapes if shape.owner == roots.FILES)
        numbers = chain([ROOT + 1, self.next_number], (last + 1 for last in lasts))
        return max(number for number in numbers if not (number + needed) >> INODE_BITS)

    def _add_snapshot(self, names: Iterator[bytes], root: PageId, message: str) -> None:
        taken = {record.name for record in self._records}
        tree_ids = {record.tree_id for record in self._records}
        name = next(name for name in names if name not in taken)
        tree_id = next(number for number in count(1) if number not in tree_ids)
        self._records.append(new_record(Kind.SNAPSHOT, name, root, tree_id))
        self._report.add(message, shown_path(self._records[-1]), lossy=True)
