"""Reading file data. The kernel caches files, so only a few recent blocks are kept.

Data that is stored as it is takes the short road: what lies side by side is fetched by one read,
and only what is asked for is fetched. Whatever else there is, or fails its check there, is read
as a whole block, which tries each copy and reports damage.
"""

import errno
from collections import OrderedDict
from collections.abc import Sequence
from typing import Final, Protocol

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.codec import RAW
from fusefs.storage.file_block.entry import BLOCK_BYTES, CODEC_MASK, Entry
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.page_id import FOREIGN, PageId, describe
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.tree_node import TreeNode

Range = tuple[PageId, int, int]  # A block, and the start and end of some of its data.

_PAGE_BYTES: Final[int] = PAGE_SIZE


class Place:
    """Where a block lies as it is, and what proves it. If the block has moved, the proof fails."""

    __slots__ = ("checksum", "is_foreign", "method", "offset", "page_id", "raw_bytes", "sums")

    def __init__(self, page_id: PageId, entry: Entry) -> None:
        self.page_id = page_id
        self.offset: int = entry.offset
        self.checksum: int = entry.checksum
        self.raw_bytes: int = entry.raw_bytes
        self.method: int = entry.method
        self.is_foreign = False  # Then it lies in a fork's origin, and has its name there.
        self.sums: bytes | None = None  # A bare block needs them, unless it is read whole.

    @property
    def is_bare(self) -> bool:
        return self.method & CODEC_MASK == RAW

    def span(self, start: int, end: int) -> tuple[int, int]:
        """The range of the image that holds a range of the data."""
        if self.is_bare:
            low, high = start - start % _PAGE_BYTES, min(end + -end % _PAGE_BYTES, self.raw_bytes)
        else:
            low, high = parts.span(start, end, self.raw_bytes)
        return self.offset + low, self.offset + high

    def verified(self, stored: Buffer, start: int, end: int) -> Sequence[Buffer]:
        """A range of the data, from its span."""
        if end - start == self.raw_bytes:
            if xxh3_64_intdigest(stored) != self.checksum:
                raise DamageError("its checksum fails")
            return [stored] if self.is_bare else parts.split(stored, end)
        if self.sums is None:
            return parts.verified(stored, self.page_id, self.method, start, end)
        return [parts.verified_pages(stored, self.sums, start, end)]


_Wanted = tuple[Place, int, int]


class Foreign(Protocol):
    """A fork's way to the blocks of its origin."""

    def node(self, page_id: PageId) -> TreeNode: ...

    def read(self, page_id: PageId) -> Buffer: ...

    def read_ranges(self, ranges: list[Range]) -> list[Buffer]: ...

    def places(self, page_ids: list[PageId]) -> list[Place | None]: ...

    def read_at(self, place: Place, start: int, end: int) -> Sequence[Buffer] | None: ...

    def prefetch(self, page_ids: list[PageId], *, is_guess: bool) -> None: ...


class DataBlocks:
    def __init__(self, manager: TransactionManager, cache_bytes: int) -> None:
        self.foreign: Foreign | None = None
        self._manager = manager
        self._blocks = blocks = manager.blocks
        self._cache = blocks.cache
        self._is_sealed = blocks.codec.cipher is not None
        # A slow image is fetched in whole blocks anyway, and the sums would be one more wait.
        self.is_slow = blocks.cache.pages.io._as_slow is not None
        self._recent: OrderedDict[PageId, Buffer] = OrderedDict()
        self._recent_limit = max(4, cache_bytes // 8 // BLOCK_BYTES)

    @property
    def version(self) -> int:
        """It changes with each transaction."""
        return self._manager.allocator.log_slot

    def read(self, page_id: PageId, wanted_bytes: int = BLOCK_BYTES) -> Buffer:
        """If only a part is wanted, the rest is kept for a while. A PageId's data never changes."""
        data = self._recent.get(page_id)
        if data is None:
            if self.foreign is not None and page_id & FOREIGN:
                data = self.foreign.read(page_id)
            else:
                data = self._blocks.read_data(page_id)
            if wanted_bytes < len(data):
                self._recent[page_id] = data
                if len(self._recent) > self._recent_limit:
                    self._recent.popitem(last=False)
        return data

    def cut_from_block(self, page_id: PageId, start: int, end: int) -> Buffer:
        """A range in one piece, by reading all of its block."""
        block = self.read(page_id, end - start)
        if end > len(block):
            raise DamageError(f"{describe(page_id)} is shorter than its extent")
        return block if end - start == len(block) else memoryview(block)[start:end]

    def read_ranges(self, ranges: list[Range], pieces: list[Buffer]) -> None:
        """Add their data to `pieces`."""
        if self.foreign is None:
            self._read_own(ranges, pieces)
            return
        start = 0
        for end in range(1, len(ranges) + 1):
            if end == len(ranges) or (ranges[end][0] ^ ranges[start][0]) & FOREIGN:
                if ranges[start][0] & FOREIGN:
                    pieces += self.foreign.read_ranges(ranges[start:end])
                else:
                    self._read_own(ranges[start:end], pieces)
                start = end

    def _read_own(self, ranges: list[Range], pieces: list[Buffer]) -> None:
        run: list[_Wanted] = []
        run_low = run_high = 0
        for page_id, start, end in ranges:
            place = self._place_for(page_id, start, end)
            low, high = (0, 0) if place is None else place.span(start, end)
            if run and low != run_high:
                self._read_run(run, run_low, run_high, pieces)
                run = []
            if place is None:
                pieces.append(self.cut_from_block(page_id, start, end))
            else:
                run_low, run_high = run_low if run else low, high
                run.append((place, start, end))
        if run:
            self._read_run(run, run_low, run_high, pieces)

    def places(self, page_ids: list[PageId]) -> list[Place | None]:
        """For `read_at`, unless the image is slow. None for a block that is only read whole."""
        if self.foreign is None:
            return self._own_places(page_ids)
        theirs = iter(self.foreign.places([it for it in page_ids if it & FOREIGN]))
        ours = iter(self._own_places([it for it in page_ids if not it & FOREIGN]))
        return [next(theirs if it & FOREIGN else ours) for it in page_ids]

    def _own_places(self, page_ids: list[PageId]) -> list[Place | None]:
        places = [self._place(page_id) for page_id in page_ids]
        bare = [place for place in places if place is not None and place.is_bare]
        found = page_sums.find(self._manager, [place.page_id for place in bare])
        for place, sums in zip(bare, found, strict=True):
            place.sums = sums
        return [None if it is None or (it.is_bare and it.sums is None) else it for it in places]

    def read_at(self, place: Place, start: int, end: int) -> Sequence[Buffer] | None:
        """None if anything is amiss, which `read_ranges` can then get round or report."""
        if place.is_foreign and self.foreign is not None:
            return self.foreign.read_at(place, start, end)
        low, high = place.span(start, end)
        try:
            return place.verified(self._cache.read_uncached(low, high - low), start, end)
        except OSError:
            return None

    def _place(self, page_id: PageId) -> Place | None:
        entry = None if self._is_sealed else self._blocks.find(page_id)
        if not isinstance(entry, Entry):
            return None
        codec, raw_bytes = entry.method & CODEC_MASK, entry.raw_bytes
        is_bare = codec == RAW and entry.stored_bytes == raw_bytes > parts.WHOLE_BYTES
        if (is_bare or codec == parts.PARTS) and is_plausible(entry) and not entry.is_metadata:
            return Place(page_id, entry)
        return None

    def _place_for(self, page_id: PageId, start: int, end: int) -> Place | None:
        place = self._place(page_id)
        if place is None or end > place.raw_bytes:
            return None
        if place.is_bare and end - start < place.raw_bytes:
            place.sums = None if self.is_slow else page_sums.find(self._manager, [page_id])[0]
            if place.sums is None:
                return None
        return place

    def _read_run(self, run: list[_Wanted], low: int, high: int, pieces: list[Buffer]) -> None:
        self._blocks.counters["reads"] += len(run)
        try:
            stored = memoryview(self._cache.read_uncached(low, high - low))
        except OSError as error:
            entries = [self._blocks.find(place.page_id) for place, _, _ in run]
            if error.errno != errno.EIO or not any(it and it.mirrored for it in entries):
                raise
            pieces += [self.cut_from_block(place.page_id, start, end) for place, start, end in run]
            return
        for place, start, end in run:
            first, last = place.span(start, end)
            try:
                pieces.extend(place.verified(stored[first - low : last - low], start, end))
            except DamageError:
                pieces.append(self.cut_from_block(place.page_id, start, end))
