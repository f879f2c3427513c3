"""Reading file data. The kernel caches files, so only a few recent blocks are kept.

Data that is stored as it is takes the short road: what lies side by side is fetched by one read,
and only what is asked for is fetched. Whatever else there is, or fails its check there, is read
as a whole block, which tries each copy and reports damage.
"""

import errno
from collections import OrderedDict
from typing import Final

from xxhash import xxh3_64_intdigest

from fusefs.storage import page_sums
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.codec import RAW
from fusefs.storage.file_block.entry import BLOCK_BYTES, CODEC_MASK, Entry
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.page_id import PageId, describe
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer
from fusefs.storage.transactions.manager import TransactionManager

Range = tuple[PageId, int, int]  # A block, and the start and end of some of its data.

_PAGE_BYTES: Final[int] = PAGE_SIZE


class _Span:
    """The bytes of the image, from `low` to `high`, that hold a range and prove it."""

    __slots__ = ("end", "entry", "high", "low", "page_id", "start", "sums")

    def __init__(self, page_id: PageId, start: int, end: int, entry: Entry) -> None:
        self.page_id = page_id
        self.start = start
        self.end = end
        self.entry = entry
        self.low = entry.offset
        self.high = entry.offset + entry.stored_bytes
        self.sums: bytes | None = None

    def verified(self, stored: memoryview) -> list[memoryview]:
        entry, start, end = self.entry, self.start, self.end
        if self.sums is not None:
            return [parts.verified_pages(stored, self.sums, start, end)]
        if end - start < entry.raw_bytes:
            return parts.verified(stored, self.page_id, entry.method, start, end)
        if xxh3_64_intdigest(stored) != entry.checksum:
            raise DamageError("its checksum fails")
        return parts.split(stored, end) if parts.is_in_parts(entry.method) else [stored]


class DataBlocks:
    def __init__(self, manager: TransactionManager, cache_bytes: int) -> None:
        self._manager = manager
        self._blocks = blocks = manager.blocks
        self._is_sealed = blocks.codec.cipher is not None
        # A slow image is fetched in whole blocks anyway, and the sums would be one more wait.
        self._uses_sums = blocks.cache.pages.io._as_slow is None
        self._recent: OrderedDict[PageId, Buffer] = OrderedDict()
        self._recent_limit = max(4, cache_bytes // 8 // BLOCK_BYTES)

    def read(self, page_id: PageId, *, keep: bool = False) -> Buffer:
        """`keep` it if the rest may be wanted soon. A PageId's data never changes."""
        data = self._recent.get(page_id)
        if data is None:
            data = self._blocks.read_data(page_id)
            if keep:
                self._recent[page_id] = data
                if len(self._recent) > self._recent_limit:
                    self._recent.popitem(last=False)
        return data

    def cut_from_block(self, page_id: PageId, start: int, end: int) -> Buffer:
        """A range in one piece, by reading all of its block."""
        block = self.read(page_id, keep=end - start < BLOCK_BYTES)
        if end > len(block):
            raise DamageError(f"{describe(page_id)} is shorter than its extent")
        return block if end - start == len(block) else memoryview(block)[start:end]

    def read_ranges(self, ranges: list[Range], pieces: list[Buffer]) -> None:
        """Add their data to `pieces`."""
        run: list[_Span] = []
        for page_id, start, end in ranges:
            span = self._locate(page_id, start, end)
            if run and (span is None or span.low != run[-1].high):
                self._read_run(run, pieces)
                run = []
            if span is None:
                pieces.append(self.cut_from_block(page_id, start, end))
            else:
                run.append(span)
        if run:
            self._read_run(run, pieces)

    def _locate(self, page_id: PageId, start: int, end: int) -> _Span | None:
        """None if the range cannot take the short road."""
        entry = None if self._is_sealed else self._blocks.find(page_id)
        if not isinstance(entry, Entry):
            return None
        offset, _, _, _, stored_bytes, raw_bytes, method = entry
        is_bare = method & CODEC_MASK == RAW and stored_bytes == raw_bytes > parts.WHOLE_BYTES
        if not (is_bare or parts.is_in_parts(method)):
            return None
        if end > raw_bytes or entry.is_metadata or not is_plausible(entry):
            return None
        span = _Span(page_id, start, end, entry)
        if end - start == raw_bytes:
            return span
        if is_bare:
            span.sums = page_sums.find(self._manager, page_id) if self._uses_sums else None
            if span.sums is None:
                return None
            low, high = start - start % _PAGE_BYTES, min(end + -end % _PAGE_BYTES, raw_bytes)
        else:
            low, high = parts.span(start, end, raw_bytes)
        span.low, span.high = offset + low, offset + high
        return span

    def _read_run(self, run: list[_Span], pieces: list[Buffer]) -> None:
        self._blocks.counters["reads"] += len(run)
        low = run[0].low
        try:
            stored = memoryview(self._blocks.cache.read_uncached(low, run[-1].high - low))
        except OSError as error:
            if error.errno != errno.EIO or not any(span.entry.mirror for span in run):
                raise
            pieces += [self.cut_from_block(span.page_id, span.start, span.end) for span in run]
            return
        for span in run:
            try:
                pieces.extend(span.verified(stored[span.low - low : span.high - low]))
            except DamageError:
                pieces.append(self.cut_from_block(span.page_id, span.start, span.end))
