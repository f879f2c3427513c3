"""scrub: checking an image that is in use."""

from collections.abc import Generator
from contextlib import suppress
from functools import partial

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.check.inspection import Inspection
from fusefs.fs.check.missing_blocks import MissingBlock, find_missing
from fusefs.fs.check.report import Report
from fusefs.fs.file_system import FileSystem
from fusefs.jobs import finish
from fusefs.storage import PageId, Progress, Reserve
from fusefs.storage.check import (
    find_suspects,
    holding,
    last_checkpoint,
    mend_data,
    stage_good_copies,
    weak_block_count,
)
from fusefs.storage.errors import DamageError


def check(
    fs: FileSystem, heal: bool = False, missing: list[MissingBlock] | None = None
) -> Generator[Progress, None, Report]:
    """Verify the image as it is now. It may change between the steps.

    `heal` rewrites each bad copy from its good twin. `missing` gains the blocks that have none.
    """
    if fs.writable:
        with suppress(DamageError):  # Then the state before it is checked, and the damage found.
            yield from fs.checkpoint_in_steps()
    inspection = Inspection(last_checkpoint(fs.store), in_use=True, origin=fs.origin)
    if not (yield from holding(fs.store, inspection.survey, _inspect(inspection, missing))):
        inspection = yield from _inspect_holding_nothing(fs, missing)
    bad_copies = [problem for problem in inspection.report.problems if problem.bad_copy]
    if heal and bad_copies and inspection.survey.can_heal:
        with suppress(DamageError):  # Worse damage stands in the way, and is in the report.
            for _ in stage_good_copies(fs.store, inspection.survey):
                _rewrite(fs)
                yield Progress(0, 0)
            _rewrite(fs)
            unmended: set[PageId] = set()
            yield from fs.between_batches(partial(mend_data, fs.store, inspection.survey, unmended))
            for problem in bad_copies:
                problem.repaired = problem.page_id not in unmended
    return inspection.report


def _inspect(
    inspection: Inspection, missing: list[MissingBlock] | None
) -> Generator[Progress, None, None]:
    yield from inspection.run()
    if missing is not None:
        for _ in find_missing(inspection, missing):
            yield Progress(0, 0)


def _inspect_holding_nothing(
    fs: FileSystem, missing: list[MissingBlock] | None
) -> Generator[Progress, None, Inspection]:
    """For an image whose writers need all its space: the data in steps, and the rest in one."""
    suspects = yield from find_suspects(fs.store)
    if fs.writable:
        with suppress(DamageError):
            fs.checkpoint()
    inspection = Inspection(last_checkpoint(fs.store), in_use=True, origin=fs.origin)
    inspection.survey.inventory.suspects = suspects
    if missing:
        missing.clear()
    finish(_inspect(inspection, missing))
    return inspection


def _rewrite(fs: FileSystem) -> None:
    fs.prepare(LEAF_BYTES * weak_block_count(fs.store), Reserve.NONE)
    fs.store.checkpoint()
