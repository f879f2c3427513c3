"""Repairing an image, in two stages that each end with a checkpoint.

The first gives it sound trees, new maps and a catalog. The second mends the files. What the first
cuts out leaves its inode's counts wrong, so the second finds it again, even in a later run.
"""

import os
from collections.abc import Generator, Iterator

from fusefs.fs.check.inspection import Inspection, TreeRepair
from fusefs.fs.check.report import Problem, shown_path
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import COUNTER, COUNTER_KEY, Catalog, Kind, TreeRecord
from fusefs.storage import NO_PAGE, BTreeWriter, Progress, Store, Transaction
from fusefs.storage.check import Rebuild, Repairing, mend_data

_WORKING = Progress(0, 0)


class Repair:
    """Adds what it does to the report of the inspection that it starts from."""

    def __init__(self, inspection: Inspection) -> None:
        self._first = inspection
        self._problems = inspection.report.problems

    def run(self) -> Iterator[Progress]:
        repairing = yield from self._rebuild()
        latest = yield from _inspect(repairing, self._first)
        if latest.report.problems:
            yield from self._mend_files(repairing, latest)
        if cap_bytes := (yield from repairing.restore_cap()):
            message = f"the repair needed room, so the cap is now {cap_bytes} bytes"
            self._problems.append(Problem(message))
        if latest.report.problems:
            latest = yield from _inspect(repairing, self._first)
        unmended = {problem.page_id for problem in latest.report.problems} - {NO_PAGE}
        self._problems[:] = [old for old in self._problems if old.page_id not in unmended]
        for problem in self._problems:
            problem.repaired = True
        self._problems += latest.report.problems
        self._first.report.files = latest.report.files
        self._first.report.blocks = latest.report.blocks

    def _rebuild(self) -> Generator[Progress, None, Repairing]:
        first = self._first
        slots = first.survey.roots.copy()
        slots[roots.CATALOG] = slots[roots.SAVEPOINTS] = NO_PAGE
        kept = [record.root for record in first.records]
        rebuild = Rebuild(first.survey, slots, kept)
        for _ in rebuild.run():
            yield _WORKING
        store = rebuild.store
        guests = [record.source_id for record in first.records if record.kind is Kind.FORK]
        store.guests.restore(guests, first.survey.view.allocator)
        with store.transaction() as transaction:
            _write_catalog(transaction, first)
            for root in kept:
                transaction.unlink(root)
        repairing = Repairing(store, first.survey)
        repairing.replace_damaged_state()
        return repairing

    def _mend_files(self, repairing: Repairing, inspection: Inspection) -> Iterator[Progress]:
        store = repairing.store
        catalog = Catalog(store)
        catalog.next_number = inspection.next_number
        with store.transaction() as transaction:
            catalog.update(transaction, {})
        repairing.forget_in_index(inspection.wrong_index_keys)
        for plan in inspection.plans:
            self._apply(store, catalog, plan)
            repairing.limit_unwritten()
            yield _WORKING
        yield from repairing.finish()
        yield from mend_data(store, inspection.survey, set())  # The last inspection tells the rest.

    def _apply(self, store: Store, catalog: Catalog, plan: TreeRepair) -> None:
        record = _as_repaired(plan)
        made = [items.split_key(key)[0] for key, value in plan.changes.items() if value]
        catalog.next_number = max(catalog.next_number, max(made, default=0) + 1)
        with store.transaction() as transaction:
            writer = catalog.edit_tree(transaction, record)
            writer.update(plan.changes)
            catalog.update(transaction, {record.key: record._replace(root=writer.root)})
        for old, new in plan.moves:
            message = f"moved to {shown_path(record, new)}"
            self._problems.append(Problem(message, shown_path(record, old)))


def _inspect(repairing: Repairing, first: Inspection) -> Generator[Progress, None, Inspection]:
    inspection = Inspection(repairing.reopened(), origin=first.origin)
    yield from inspection.run()
    return inspection


def _as_repaired(plan: TreeRepair) -> TreeRecord:
    """A frozen tree that changes is no longer the one that was sent, or that a fork rests on."""
    is_other = plan.changes and plan.record.kind in (Kind.SNAPSHOT, Kind.FORK)
    return plan.record._replace(uuid=os.urandom(16)) if is_other else plan.record


def _write_catalog(transaction: Transaction, found: Inspection) -> None:
    writer = BTreeWriter.at_root(transaction, roots.CATALOG)
    uuids = {plan.record.key: _as_repaired(plan).uuid for plan in found.plans}
    values = {it.key: it._replace(uuid=uuids.get(it.key, it.uuid)).encode() for it in found.records}
    writer.update({**values, **found.settings, COUNTER_KEY: COUNTER.pack(found.next_number)})
