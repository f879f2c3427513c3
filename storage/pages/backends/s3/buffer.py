"""Written pages that are in no pack: waiting for one, or few enough to travel in the head."""

from collections import defaultdict
from collections.abc import Iterable

from fusefs.storage.pages.backends.s3.index import region_numbers
from fusefs.storage.pages.backends.s3.layout import MAX_INLINE_PAGES, MAX_OBJECT_BYTES, REGION_PAGES
from fusefs.storage.pages.backends.s3.runs import Run, RunMap, view_of
from fusefs.storage.pages.page_io import PAGE_SIZE

PACK_BYTES = MAX_OBJECT_BYTES // 2

# The headers and superblocks never leave the head. So one request reads them all, and a header
# that `passwd` replaces does not live on in a pack.
_HEAD_ONLY = ((0, 3), (32, 35))


class WriteBuffer(RunMap[bytes]):
    def __init__(self, inline: Iterable[Run[bytes]]) -> None:
        super().__init__(inline)
        # Pages since overwritten count too: they keep their memory until the next pack.
        self._held_bytes = sum(len(run.source) for run in self.runs)

    def put(self, run: Run[bytes]) -> None:
        """With runs of up to PACK_BYTES, and emptied whenever full, it fits one pack."""
        super().put(run)
        self._held_bytes += len(run.source)

    @property
    def is_full(self) -> bool:
        return self._held_bytes >= PACK_BYTES

    @property
    def fits_head(self) -> bool:
        return sum(run.page_count for run in self.runs) <= MAX_INLINE_PAGES

    def by_region(self) -> dict[int, list[Run[bytes]]]:
        """What belongs in packs."""
        packable = RunMap(self.runs)
        for page, end in _HEAD_ONLY:
            packable.remove(page, end)
        regions = defaultdict(list)
        for run in packable.runs:
            for number in region_numbers(run.page, run.end):
                regions[number].append(run.clip(number * REGION_PAGES, (number + 1) * REGION_PAGES))
        return regions

    def drop_packed(self) -> None:
        kept = [run for page, end in _HEAD_ONLY for run in self.between(page, end)]
        self.runs = [Run(run.page, run.page_count, bytes(view_of(run))) for run in kept]
        self._held_bytes = sum(run.page_count for run in kept) * PAGE_SIZE
