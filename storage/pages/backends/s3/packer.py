"""Putting a region's pages into packs, and rewriting packs that are mostly dead or too small."""

from collections import Counter
from collections.abc import Iterable, Iterator

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.backends.s3.cache import ObjectCache
from fusefs.storage.pages.backends.s3.layout import MAX_OBJECT_BYTES, Reference, Region
from fusefs.storage.pages.backends.s3.runs import Run, view_of
from fusefs.storage.pages.backends.s3.uploader import Uploader
from fusefs.storage.pages.chunk_cache import Span
from fusefs.storage.pages.page_io import PAGE_SIZE

_SMALL_PACK_BYTES = 1 << 20
_MAX_SMALL_PACKS = 16


class Packer:
    def __init__(self, uploader: Uploader, cache: ObjectCache) -> None:
        self._uploader, self._cache = uploader, cache
        self._damaged: set[Reference] = set()

    def pack(self, region: Region, sorted_runs: list[Run[bytes]]) -> None:
        pack = self._uploader.add(b"".join(map(view_of, sorted_runs)))
        region.packs.add(pack)
        joined: list[Run[Reference]] = []
        source_page = 0
        for run in sorted_runs:
            if joined and joined[-1].end == run.page:
                joined[-1] = joined[-1]._replace(page_count=run.end - joined[-1].page)
            else:
                joined.append(Run(run.page, run.page_count, pack, source_page))
            source_page += run.page_count
        for placed in joined:
            region.runs.put(placed)

    def tidy(self, region: Region) -> None:
        """Leave every pack at least half live and few of them small, and retire the rest."""
        for batch in _batches(self._wasteful(region)):
            self.repack(region, batch)
        live = {run.source for run in region.runs.runs}
        for pack in sorted(region.packs - live):
            self._uploader.retire(pack)
        region.packs = live

    def repack(self, region: Region, batch: list[Reference]) -> None:
        """Move the live pages out of these packs. The next `tidy` retires them."""
        if runs := self._live_pages(region, [pack for pack in batch if pack in region.packs]):
            self.pack(region, runs)

    def partly_dead(self, runs: Iterable[Run[Reference]]) -> list[list[Reference]]:
        """The packs of a region's runs that hold other pages too, in batches."""
        live_bytes = self._live_bytes(runs)
        return list(_batches(sorted(it for it in live_bytes if live_bytes[it] < it.size_bytes)))

    def _live_bytes(self, runs: Iterable[Run[Reference]]) -> Counter[Reference]:
        live_bytes: Counter[Reference] = Counter()
        for run in runs:
            if run.source not in self._damaged:
                live_bytes[run.source] += run.page_count * PAGE_SIZE
        return live_bytes

    def _wasteful(self, region: Region) -> list[Reference]:
        live_bytes = self._live_bytes(region.runs.runs)
        sparse = {pack for pack in live_bytes if 2 * live_bytes[pack] < pack.size_bytes}
        small = {pack for pack in live_bytes if pack.size_bytes < _SMALL_PACK_BYTES}
        return sorted(sparse | small if len(small) > _MAX_SMALL_PACKS else sparse)

    def _live_pages(self, region: Region, packs: list[Reference]) -> list[Run[bytes]]:
        self._cache.prefetch(Span(pack, 0, pack.size_bytes) for pack in packs)
        contents = {}
        for pack in packs:
            try:
                contents[pack] = self._cache.read_verified(pack)
            except DamageError:
                # Left where it is, it can still be restored, and it does not stop this sync.
                self._damaged.add(pack)
        return [
            Run(run.page, run.page_count, contents[run.source], run.source_page)
            for run in region.runs.runs
            if run.source in contents
        ]


def _batches(packs: Iterable[Reference]) -> Iterator[list[Reference]]:
    """Groups whose live pages are sure to fit one pack."""
    batch: list[Reference] = []
    size_bytes = 0
    for pack in packs:
        if size_bytes + pack.size_bytes > MAX_OBJECT_BYTES:
            yield batch
            batch, size_bytes = [], 0
        batch.append(pack)
        size_bytes += pack.size_bytes
    if batch:
        yield batch
