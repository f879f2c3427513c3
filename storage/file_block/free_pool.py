"""The free regions that are ready for use, sorted into size buckets.

Every page in the pool is free in the extent map and reserved on the host, so a change that was
accepted against the pool can be written. The pool refills from the extent map, lowest pages first,
and else by growing the image. It is never stored.
"""

import heapq
from bisect import bisect_right
from collections.abc import Sequence
from typing import Final

from fusefs.storage.errors import is_no_space, no_space
from fusefs.storage.file_block.entry import BLOCK_BYTES
from fusefs.storage.file_block.extent_map import ExtentMap, PageSet, groups_for
from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import pages_for

# The smallest page count of each bucket.
DEFAULT_BUCKETS: Final = (1, 2, 4, 8, 16, 32, 64, 256, 1024)

NO_LIMIT: Final = 1 << 48

# At worst this much of a region is too small for the next block, so it is not promised.
_SPARE_PAGES: Final = pages_for(BLOCK_BYTES) + 1
_MAX_SMALL_REGIONS: Final = 8192
_GROUPS_PER_SEARCH: Final = 64
_GROWTH_PAGES, _MAX_GROWTH_PAGES = 2048, 8192
_PROBE_PAGES: Final = 16


def _growth_pages(page_count: int) -> int:
    return min(page_count // 8, max(_GROWTH_PAGES, page_count // 32), _MAX_GROWTH_PAGES)


class FreePool:
    def __init__(
        self,
        pages: PageCache,
        extent_map: ExtentMap,
        page_count: int,
        cap_pages: int,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
    ) -> None:
        self.page_count = page_count
        self.cap_pages = cap_pages
        self.promised_pages = 0  # Any blocks of this total size are sure to fit.
        self.claimed = PageSet()
        self._pages = pages
        self._extent_map = extent_map
        self._bounds = sorted({1, *buckets})
        self._buckets: list[list[tuple[int, int]]] = [[] for _ in self._bounds]
        self._region_count = 0
        self._avoided = PageSet()
        self._ceiling_page = NO_LIMIT
        # Groups from `_unsearched` up were never looked at. Below it, only these have more.
        self._unsearched = 0
        self._candidates: set[int] = set()

    def allocate(self, least_pages: int, wanted_pages: int) -> tuple[int, int]:
        """The one allocation routine: take the smallest region that holds `least_pages`.

        Returns its first page and up to `wanted_pages` of it. The caller marks what it uses in
        the extent map and unclaims it, and gives the rest back.
        """
        region = self._take(least_pages)
        if region is None and self.ensure(self.promised_pages + wanted_pages):
            region = self._take(least_pages)
        if region is None:
            self.lift_restrictions()
            self.ensure(self.promised_pages + least_pages)
            region = self._take(least_pages)
        if region is None:
            raise no_space()
        page, count = region
        self.give_back(page + wanted_pages, count - wanted_pages)
        return page, min(count, wanted_pages)

    def allocate_outside(self, least_pages: int, wanted_pages: int, zone: range) -> tuple[int, int]:
        """The same, with no page in `zone`, unless the image has no other room."""
        region = self._take_outside(least_pages, zone)
        if region is None:
            self.ensure(self.promised_pages + len(zone) + wanted_pages)
            region = self._take_outside(least_pages, zone)
        if region is None:
            return self.allocate(least_pages, wanted_pages)
        page, count = region
        self.give_back(page + wanted_pages, count - wanted_pages)
        return page, min(count, wanted_pages)

    def give_back(self, page: int, count: int) -> None:
        if count > 0:
            heapq.heappush(self._buckets[bisect_right(self._bounds, count) - 1], (page, count))
            self._region_count += 1
            self.promised_pages += max(0, count - _SPARE_PAGES)

    def largest_pages(self) -> int:
        regions = next((bucket for bucket in reversed(self._buckets) if bucket), [])
        return max((count for _, count in regions), default=0)

    def pages_for_blocks_of(self, block_pages: int) -> int:
        """Like `promised_pages`, for blocks that are smaller than the largest."""
        return sum(max(0, count - block_pages) for bucket in self._buckets for _, count in bucket)

    def end_page(self) -> int:
        return max((sum(region) for bucket in self._buckets for region in bucket), default=0)

    def ensure(self, wanted_pages: int, *, grow: bool = True) -> bool:
        """Refill until `wanted_pages` are promised, and say whether they are."""
        if self.promised_pages >= wanted_pages:
            return True
        if self._extent_map.readers is not None:
            self._extent_map.readers.look()  # They may have gone.
        return (
            self._search(wanted_pages, _GROUPS_PER_SEARCH)
            or (grow and self._grow(wanted_pages))
            or self._search(wanted_pages, NO_LIMIT)
        )

    def note_freed(self, groups: set[int]) -> None:
        self._candidates |= groups

    def reset(self, avoided: PageSet | None = None, ceiling_page: int = NO_LIMIT) -> None:
        """Empty the pool, so that neighbouring regions join, and steer what refills it."""
        self.lift_restrictions()
        self._candidates.update(self.claimed.masks)
        self.claimed = PageSet()
        for bucket in self._buckets:
            bucket.clear()
        self.promised_pages = self._region_count = 0
        self._avoided = avoided or PageSet()
        self._ceiling_page = ceiling_page

    @property
    def is_restricted(self) -> bool:
        return bool(self._avoided.masks) or self._ceiling_page != NO_LIMIT

    def lift_restrictions(self) -> None:
        if self.is_restricted:
            self._avoided, self._ceiling_page, self._unsearched = PageSet(), NO_LIMIT, 0

    def _take(self, least_pages: int) -> tuple[int, int] | None:
        for bucket in self._buckets[bisect_right(self._bounds, least_pages) - 1 :]:
            if not bucket:
                continue
            if bucket[0][1] >= least_pages:
                region = heapq.heappop(bucket)
            elif fitting := [region for region in bucket if region[1] >= least_pages]:
                region = min(fitting)
                bucket.remove(region)
                heapq.heapify(bucket)
            else:
                continue
            self._region_count -= 1
            self.promised_pages -= max(0, region[1] - _SPARE_PAGES)
            return region
        return None

    def _take_outside(self, least_pages: int, zone: range) -> tuple[int, int] | None:
        for bucket in self._buckets[bisect_right(self._bounds, least_pages) - 1 :]:
            for page, count in bucket:
                end = page + count
                for start, stop in ((page, min(end, zone.start)), (max(page, zone.stop), end)):
                    if stop - start >= least_pages:
                        self._remove(bucket, (page, count))
                        self.give_back(page, start - page)
                        self.give_back(stop, end - stop)
                        return start, stop - start
        return None

    def _remove(self, bucket: list[tuple[int, int]], region: tuple[int, int]) -> None:
        bucket.remove(region)
        heapq.heapify(bucket)
        self._region_count -= 1
        self.promised_pages -= max(0, region[1] - _SPARE_PAGES)

    def _search(self, wanted_pages: int, group_limit: int) -> bool:
        end_page = min(self.page_count, self._ceiling_page)
        known = sorted(group for group in self._candidates if group < self._unsearched)
        unknown = range(self._unsearched, groups_for(end_page))
        for group in (*known[:group_limit], *unknown[:group_limit]):
            self._candidates.add(group)
            self._unsearched = max(self._unsearched, group + 1)
            if self._harvest(group, end_page, wanted_pages):
                self._candidates.remove(group)
            if self.promised_pages >= wanted_pages:
                return True
        return False

    def _harvest(self, group: int, end_page: int, wanted_pages: int) -> bool:
        """Claim free runs of a group, and say whether that left it with no more to offer."""
        exhausted = True
        for page, count in self._extent_map.free_runs(group, end_page, self.claimed, self._avoided):
            if count <= _SPARE_PAGES and self._region_count > _MAX_SMALL_REGIONS:
                continue
            exhausted &= self._claim(page, count, wanted_pages)
            if self.promised_pages >= wanted_pages:
                return False
        return exhausted

    def _claim(self, page: int, count: int, wanted_pages: int) -> bool:
        """Add enough of a free run. False on a full host, where only its backed parts can serve."""
        # Small requests take a little extra, or the pool would fill with scraps too small to use.
        enough = max(wanted_pages - self.promised_pages + _SPARE_PAGES, 8 * _SPARE_PAGES)
        if self._reserve(page, min(count, enough)):
            self._add(page, min(count, enough))
            return True
        start = page
        for probe in range(page, page + count, _PROBE_PAGES):
            if not self._reserve(probe, min(_PROBE_PAGES, page + count - probe)):
                self._add(start, probe - start)
                start = probe + _PROBE_PAGES
        self._add(start, page + count - start)
        return False

    def _grow(self, wanted_pages: int) -> bool:
        old_count = self.page_count
        needed = wanted_pages - self.promised_pages + _SPARE_PAGES
        room = min(self.cap_pages, self._ceiling_page) - old_count
        roomy = min(room, max(needed, _growth_pages(old_count)))
        if needed > room or needed > self._pages.io.capacity_pages():
            return False
        # The file may be longer than `page_count`, and a checkpoint may need it to stay so.
        file_pages = self._pages.io.page_count()
        for count in dict.fromkeys((roomy, needed)):
            if self._reserve(old_count, count, grow=old_count + count > file_pages):
                self.page_count += count
                tail_pages = self._take_ending_at(old_count)
                self._add(old_count - tail_pages, tail_pages + count)
                return True
            self._pages.resize(file_pages)
        return False

    def _take_ending_at(self, end_page: int) -> int:
        """Growth continues the last region, whose end would otherwise be too short for a block."""
        for bucket in self._buckets:
            for region in bucket:
                if sum(region) == end_page:
                    self._remove(bucket, region)
                    return region[1]
        return 0

    def _reserve(self, page: int, count: int, *, grow: bool = False) -> bool:
        try:
            if grow:
                self._pages.resize(page + count)
            self._pages.reserve(page, count)
        except OSError as error:
            if is_no_space(error):
                return False
            raise
        return True

    def _add(self, page: int, count: int) -> None:
        self.claimed.add(page, count)
        self.give_back(page, count)
