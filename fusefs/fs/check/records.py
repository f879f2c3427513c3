"""Reading the catalog, and noticing when it may not lead to all that the image holds."""

from collections.abc import Generator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

from fusefs.fs.check.report import Report, shown_path
from fusefs.fs.check.rescue import Rescue, counter_in, new_record
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import COUNTER_KEY, Kind, TreeRecord, ends_of, is_setting
from fusefs.fs.records.origin import ORIGIN_KEY
from fusefs.storage import BTree, PageId, Progress, target_of
from fusefs.storage.check import Survey
from fusefs.storage.errors import DamageError


class CatalogContents(NamedTuple):
    records: list[TreeRecord]  # The main tree is always among them.
    next_number: int
    settings: dict[bytes, bytes]  # As items, so that those of a later version are kept too.


def read_catalog(
    survey: Survey, report: Report
) -> Generator[Progress | None, None, CatalogContents]:
    """What the image would open with."""
    settings: dict[bytes, bytes] = {}
    records: list[TreeRecord] = []
    malformed: list[tuple[bytes, bytes]] = []
    next_number = 0
    catalog = BTree(survey.view.nodes, _opening_catalog(survey, report), roots.CATALOG)
    for key, value in catalog.items():
        if key == COUNTER_KEY and (number := counter_in(value)) is not None:
            next_number = number
            continue
        if is_setting(key, value) or (key == ORIGIN_KEY and survey.inventory.foreign):
            settings[key] = value
            continue
        try:
            records.append(TreeRecord.decode(key, value))
        except DamageError:
            malformed.append((key, value))
            report.add("a record of the catalog is malformed", lossy=True)
        yield None
    _note_lost_roots(survey, report, records)
    rescue = Rescue(survey, report, records, next_number)
    yield from rescue.run(malformed)
    _separate_numbers(report, records)
    ids = {record.tree_id for record in records}
    kept = [
        record
        for record in records
        if record.kind is not Kind.DRAFT
        and (record.kind is not Kind.BASE or ids.issuperset(ends_of(record.name)))
    ]
    return CatalogContents(kept, rescue.next_number, settings)


def _opening_catalog(survey: Survey, report: Report) -> PageId:
    if survey.roots[roots.SAVEPOINTS]:
        savepoints = BTree(survey.view.nodes, survey.roots[roots.SAVEPOINTS], roots.SAVEPOINTS)
        saved = savepoints.get(bytes(4))
        if saved and saved[0]:
            return target_of(saved)
        report.add("an unfinished transaction cannot be undone", lossy=True)
    return survey.roots[roots.CATALOG]


def _note_lost_roots(survey: Survey, report: Report, records: list[TreeRecord]) -> None:
    kept = {record.key for record in records}
    for gap in survey.gaps:
        if gap.owner == roots.FILES and gap.key:
            with suppress(ValueError):
                path = shown_path(new_record(Kind(gap.key[0]), gap.key[1:], gap.page_id))
                outcome = "" if gap.key in kept else ", and the whole tree with it"
                report.add(f"the top node of this tree is lost{outcome}", path, lossy=True)


def _separate_numbers(report: Report, records: list[TreeRecord]) -> None:
    """Only trees' numbers must differ from each other, so any that is free will do."""
    taken = {record.tree_id for record in records}
    free = (number for number in count(1) if number not in taken)
    seen = set()
    for at in sorted(range(len(records)), key=lambda at: records[at].kind):
        if records[at].tree_id in seen:
            report.add("the tree has the number of another", shown_path(records[at]))
            records[at] = records[at]._replace(tree_id=next(free))
        seen.add(records[at].tree_id)
