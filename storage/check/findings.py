"""What a survey finds wrong."""

from collections import Counter
from dataclasses import dataclass

from fusefs.storage.page_id import NO_PAGE, PageId


@dataclass
class Finding:
    message: str
    lossy: bool = False  # Its repair gives something up.
    bad_copy: bool = False  # A good twin exists, so it can be healed while the store is in use.
    page_id: PageId = NO_PAGE


class Findings:
    def __init__(self) -> None:
        self.all: list[Finding] = []
        self._firsts: dict[str, tuple[Finding, str]] = {}
        self._repeats: Counter[str] = Counter()

    def add(self, message: str, *, lossy: bool = False) -> None:
        self.all.append(Finding(message, lossy))

    def add_bad_copy(self, subject: str, page_id: PageId = NO_PAGE) -> None:
        message = f"one copy of {subject} is damaged"
        self.all.append(Finding(message, bad_copy=True, page_id=page_id))

    def tally(self, summary: str, example: str, *, lossy: bool = False) -> None:
        """For a fault that may occur by the million: one finding stands for all of its kind."""
        if summary in self._firsts:
            self._repeats[summary] += 1
            finding, first = self._firsts[summary]
            finding.message = f"{summary}: {first}, and {self._repeats[summary]} more"
        else:
            self.add(f"{summary}: {example}", lossy=lossy)
            self._firsts[summary] = self.all[-1], example
