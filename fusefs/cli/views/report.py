"""Printing what fsck or scrub found."""

from typing import TYPE_CHECKING

from fusefs.cli.terminal.output import counted, print_json
from fusefs.quoting import printable
from fusefs.storage.location import shown

if TYPE_CHECKING:
    from fusefs.fs.check.report import ProblemFacts, ReportFacts

CLEAN, REPAIRED, DAMAGED = 0, 1, 4
MEND_FIRST = "if you have a backup, repair it with `fusefs scrub IMAGE --from BACKUP`"


def print_report(subject: str, report: "ReportFacts", *, as_json: bool) -> int:
    """Return the exit code, as fsck(8) defines it."""
    subject = shown(subject)
    problems = report["problems"]
    remaining = sum(not problem["repaired"] for problem in problems)
    if as_json:
        print_json(report)
    else:
        for problem in problems:
            print(printable(_describe(problem)))
        for note in report.get("notes", ()):
            print(printable(f"{subject}: {note}"))
        counts = f"{counted(report['files'], 'file')}, {counted(report['blocks'], 'block')}"
        print(printable(f"{subject}: {counts}: {_verdict(problems)}"))
    return DAMAGED if remaining else REPAIRED if problems else CLEAN


def _describe(problem: "ProblemFacts") -> str:
    path = f"{problem['path']}: " if problem.get("path") else ""
    outcome = " (repaired, with loss)" if problem["lossy"] else " (repaired)"
    return f"{path}{problem['message']}{outcome if problem['repaired'] else ''}"


def _verdict(problems: "list[ProblemFacts]") -> str:
    if not problems:
        return "clean"
    found = counted(len(problems), "problem")
    remaining = sum(not problem["repaired"] for problem in problems)
    if not remaining and any(problem["lossy"] for problem in problems):
        return f"{found}, repaired with loss: the lines above say what is lost or moved"
    if not remaining:
        return f"{found}, repaired"
    remedy = "run `fusefs fsck -y` on the unmounted image"
    if any(problem["lossy"] and not problem["repaired"] for problem in problems):
        remedy = f"{MEND_FIRST}. Only then {remedy}, which gives up what is still damaged"
    return f"{found}, {remaining} not repaired: {remedy}"
