"""`scrub --from`: carrying offers from one image to another, either of which may be mounted."""

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

from fusefs.control import wire
from fusefs.control.steps import ClientSteps, Input, Output
from fusefs.storage import Progress

Start = Callable[[str, Mapping[str, Any]], ClientSteps]
OnProgress = Callable[[Progress], object]

_REQUEST_BYTES = 1 << 20


def scrub_from(damaged: Start, source: Start, progress: OnProgress) -> dict[str, Any]:
    """A report as scrub's. What counts as repaired is what a later scrub no longer finds."""
    _finish(source("list_trees", {"kind": "branch"}), progress)  # A typo must not cost a scrub.
    seen: dict[tuple[str, str | None], dict[str, Any]] = {}
    tried: set[tuple[int, int]] = set()
    while True:
        found = _finish(damaged("scrub_for_wants", {}), progress)
        report: dict[str, Any] = found["report"]
        # Mended metadata may show which files a lost block belongs to.
        wants = [want for want in found["wants"] if (want[0], len(want[3])) not in tried]
        tried.update((want[0], len(want[3])) for want in wants)
        if not (wants and _mend(damaged, source, wants, progress)):
            break
        seen |= {_key(problem): problem for problem in report["problems"]}
    left = set(map(_key, report["problems"]))
    # A file that is mended in part is listed once, with what it still lacks.
    lacking = {problem["path"] for problem in report["problems"] if problem["lossy"]} - {None}
    gone = [
        {**old, "repaired": True, "lossy": False}
        for key, old in seen.items()
        if key not in left and old["path"] not in lacking
    ]
    return {**report, "problems": gone + report["problems"]}


def _key(problem: dict[str, Any]) -> tuple[str, str | None]:
    return problem["message"], problem["path"]


def _mend(damaged: Start, source: Start, wants: list[Any], progress: OnProgress) -> int:
    with closing(damaged("mend", {})) as mending:
        next(mending)
        for lot in _lots(wants):
            with closing(source("lend", {"wants": lot})) as lending:
                _relay(lending, mending)
            progress(Progress(0, 0))
        try:
            mending.send(b"")
        except StopIteration as stop:
            return int(stop.value)
    raise OSError(errno.EPROTO, "the mending did not end: try again")


def _relay(lending: ClientSteps, mending: ClientSteps) -> None:
    verdict, reply = b"", None
    while True:
        try:
            step = lending.send(reply)
        except StopIteration:
            return
        reply = verdict if isinstance(step, Input) else None
        if isinstance(step, Output):
            answer = mending.send(step.data)
            verdict = answer.data if isinstance(answer, Output) else b""
            next(mending)


def _lots(wants: list[Any]) -> Iterator[list[Any]]:
    """A daemon stands still while it decodes a request."""
    lot: list[Any] = []
    size_bytes = 0
    for want in wants:
        lot.append(want)
        size_bytes += len(wire.encode(wire.Kind.REQUEST, want))
        if size_bytes > _REQUEST_BYTES:
            yield lot
            lot, size_bytes = [], 0
    if lot:
        yield lot


def _finish(steps: ClientSteps, progress: OnProgress) -> Any:
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                return stop.value
            if isinstance(step, Progress):
                progress(step)
