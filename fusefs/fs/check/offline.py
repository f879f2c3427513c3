"""fsck: checking and repairing an image that nothing else has open."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from enum import Enum, auto

from fusefs.fs.check.inspection import Inspection
from fusefs.fs.check.repair import Repair
from fusefs.fs.check.report import Report
from fusefs.storage import PageId, PageIO, Progress
from fusefs.storage.check import (
    FileBlock,
    open_for_salvage,
    rewrite_bad_copies,
)
from fusefs.storage.errors import DamageError


class Mode(Enum):
    CHECK = auto()  # Change nothing.
    PREEN = auto()  # Make only the repairs that lose nothing.
    REPAIR = auto()


def fsck(
    open_io: Callable[[bool], PageIO],
    passphrase: Callable[[], str] | None = None,
    mode: Mode = Mode.CHECK,
) -> Generator[Progress, None, Report]:
    """`open_io` is called once, and is told whether to open the image for writing."""
    with closing(open_io(mode is not Mode.CHECK)) as io, ExitStack() as last:
        checkpoint = yield from open_for_salvage(io, passphrase)
        inspection = Inspection(checkpoint)
        last.callback(inspection.release_origin)
        yield from inspection.run()
        report = inspection.report
        if mode is Mode.CHECK or not report.problems:
            return report
        checkpoint.cache.sync()  # What a killed writer left must be durable before we build on it.
        if mode is Mode.PREEN and any(problem.lossy for problem in report.problems):
            yield from _heal(checkpoint, inspection)
        else:
            yield from Repair(inspection).run()
        return report


def _heal(checkpoint: FileBlock, inspection: Inspection) -> Iterator[Progress]:
    bad_copies = [problem for problem in inspection.report.problems if problem.bad_copy]
    if not bad_copies or not inspection.survey.can_heal:
        return
    with suppress(DamageError):
        unmended: set[PageId] = set()
        yield from rewrite_bad_copies(checkpoint, inspection.survey, unmended)
        for problem in bad_copies:
            problem.repaired = problem.page_id not in unmended
