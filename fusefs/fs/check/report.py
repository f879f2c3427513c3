"""What a check found."""

import os
from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.records.catalog import Kind, TreeRecord

_FOLDERS = {kind: f"/{name}/".encode() for kind, name in FOLDER_OF_KIND.items()}


def shown_path(record: TreeRecord, path: bytes = b"") -> str:
    """A path within a tree, as it is seen from the mount point."""
    if record.kind is Kind.BASE:  # The mount does not show it.
        return os.fsdecode(b"(base " + record.name + b")" + path)
    if record.kind in (Kind.FORK, Kind.SENT):
        return os.fsdecode(b"(%s %s)%s" % (record.kind.name.lower().encode(), record.name, path))
    if record.kind is Kind.ORIGIN:
        return os.fsdecode(b"(origin)" + path)
    return os.fsdecode((_FOLDERS.get(record.kind, b"") + record.name + path).rstrip(b"/") or b"/")


class ProblemFacts(TypedDict):
    message: str
    path: str | None
    repaired: bool
    lossy: bool


class ReportFacts(TypedDict):
    """A Report, as a command's result holds it and `--json` prints it."""

    files: int
    blocks: int
    problems: list[ProblemFacts]
    notes: NotRequired[list[str]]  # What the check could not cover.


@dataclass
class Problem:
    message: str
    path: str | None = None
    repaired: bool = False
    lossy: bool = False  # Its repair gives something up, so only `fsck -y` makes it.
    bad_copy: bool = False  # A good twin exists, so scrub can repair it.
    page_id: int = 0  # Of the block with that bad copy.


@dataclass
class Report:
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: int = 0  # In the main tree.
    blocks: int = 0

    def add(self, message: str, path: str | None = None, *, lossy: bool = False) -> None:
        self.problems.append(Problem(message, path, lossy=lossy))

    def to_json(self) -> ReportFacts:
        problems = [
            ProblemFacts(message=it.message, path=it.path, repaired=it.repaired, lossy=it.lossy)
            for it in self.problems
        ]
        facts = ReportFacts(files=self.files, blocks=self.blocks, problems=problems)
        if self.notes:
            facts["notes"] = self.notes
        return facts
