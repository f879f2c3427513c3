"""A sorted map from runs of an image's pages to the places that hold them."""

import bisect
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

from fusefs.storage.pages.page_io import PAGE_SIZE

Source = TypeVar("Source")


class Run(NamedTuple, Generic[Source]):
    """The image's pages from `page` on are those of `source` from `source_page` on."""

    page: int
    page_count: int
    source: Source
    source_page: int = 0

    @property
    def end(self) -> int:
        return self.page + self.page_count

    def clip(self, page: int, end: int) -> "Run[Source]":
        page, end = max(page, self.page), min(end, self.end)
        return Run(page, end - page, self.source, self.source_page + page - self.page)


def view_of(run: Run[bytes]) -> memoryview:
    start = run.source_page * PAGE_SIZE
    return memoryview(run.source)[start : start + run.page_count * PAGE_SIZE]


def gaps(runs: Iterable[Run[Source]], page: int, end: int) -> Iterator[tuple[int, int]]:
    """The first page and the end of each stretch that these sorted runs leave uncovered."""
    for run in runs:
        if run.page > page:
            yield page, run.page
        page = run.end
    if page < end:
        yield page, end


class RunMap(Generic[Source]):
    def __init__(self, sorted_runs: Iterable[Run[Source]] = ()) -> None:
        self.runs = list(sorted_runs)

    def between(self, page: int, end: int) -> list[Run[Source]]:
        return [run.clip(page, end) for run in self.runs[self._touching(page, end)]]

    def put(self, run: Run[Source]) -> None:
        self._replace(run.page, run.end, [run])

    def remove(self, page: int, end: int) -> None:
        self._replace(page, end, [])

    def _replace(self, page: int, end: int, new: list[Run[Source]]) -> None:
        place = self._touching(page, end)
        if old := self.runs[place]:
            if old[0].page < page:
                new.insert(0, old[0].clip(old[0].page, page))
            if old[-1].end > end:
                new.append(old[-1].clip(end, old[-1].end))
        self.runs[place] = new

    def _touching(self, page: int, end: int) -> slice:
        first = bisect.bisect_left(self.runs, page, key=attrgetter("page"))
        if first and page < end and self.runs[first - 1].end > page:
            first -= 1
        return slice(first, bisect.bisect_left(self.runs, end, first, key=attrgetter("page")))
