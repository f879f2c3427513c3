"""`scrub --from`: carrying offers from one image to another, either of which may be mounted."""

import json
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol

from fusefs.commands.command import Request
from fusefs.commands.scrub import SentMissingBlock, lend, mend, scrub_for_wants
from fusefs.commands.trees import list_trees
from fusefs.jobs import Job, Output, Result, Steps, finish
from fusefs.storage import Progress

if TYPE_CHECKING:
    from fusefs.fs.check.report import ProblemFacts, ReportFacts

OnProgress = Callable[[Progress], object]
_REQUEST_BYTES = 1 << 20


class Start(Protocol):
    """Starts a request on one image."""

    def __call__(self, request: Request[Result], /) -> Steps[Result]: ...


def scrub_from(damaged: Start, source: Start, progress: OnProgress) -> "ReportFacts":
    """A report as scrub's. What counts as repaired is what a later scrub no longer finds."""
    finish(source(list_trees("branch")), progress)  # A typo must not cost a scrub.
    seen: dict[tuple[str, str | None], ProblemFacts] = {}
    tried: set[tuple[int, int]] = set()
    while True:
        found = finish(damaged(scrub_for_wants()), progress)
        report = found["report"]
        # Mended metadata may show which files a lost block belongs to.
        wants = [want for want in found["wants"] if (want[0], len(want[3])) not in tried]
        tried.update((want[0], len(want[3])) for want in wants)
        if not (wants and _mend(damaged, source, wants, progress)):
            break
        seen |= {_key(problem): problem for problem in report["problems"]}
    left = set(map(_key, report["problems"]))
    # A file that is mended in part is listed once, with what it still lacks.
    lacking = {problem["path"] for problem in report["problems"] if problem["lossy"]} - {None}
    gone: list[ProblemFacts] = [
        {**old, "repaired": True, "lossy": False}
        for key, old in seen.items()
        if key not in left and old["path"] not in lacking
    ]
    return {**report, "problems": gone + report["problems"]}


def _key(problem: "ProblemFacts") -> tuple[str, str | None]:
    return problem["message"], problem["path"]


def _mend(
    damaged: Start, source: Start, wants: list[SentMissingBlock], progress: OnProgress
) -> int:
    with Job(damaged(mend())) as mending:
        verdict = b""

        def offer(data: bytes) -> None:
            """`mend` waits for an offer, outputs its verdict, and then waits for the next."""
            nonlocal verdict
            mending.answer(data)
            step = next(mending, None)
            verdict = step.data if isinstance(step, Output) else b""
            next(mending, None)

        next(mending)
        for lot in _lots(wants):
            finish(source(lend(lot)), write=offer, read=lambda _: verdict)
            progress(Progress(0, 0))
        offer(b"")
    return mending.result


def _lots(wants: list[SentMissingBlock]) -> Iterator[list[SentMissingBlock]]:
    """A daemon stands still while it decodes a request."""
    lot: list[SentMissingBlock] = []
    size_bytes = 0
    for want in wants:
        lot.append(want)
        size_bytes += len(json.dumps(want, default=os.fsdecode))
        if size_bytes > _REQUEST_BYTES:
            yield lot
            lot, size_bytes = [], 0
    if lot:
        yield lot
