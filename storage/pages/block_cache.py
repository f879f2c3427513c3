"""BlockCache: any byte range of the image, on top of whole pages."""

from collections import Counter
from collections.abc import Sequence
from typing import Final, Self

from fusefs.storage.pages.page_cache import Page, PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, pages_for
from fusefs.storage.pages.syncs import Sync

_SMALL_READ_BYTES: Final = 8 << 10  # Nearly every node, once it is compressed.
_SMALL_WRITE_BYTES: Final = 32 << 10


class Block:
    """A pinned byte range. Within one page `data` is the page's own memory; a span is a copy."""

    __slots__ = ("_cache", "data", "dirty", "offset", "pages")

    def __init__(self, cache: "BlockCache", offset: int, data: memoryview, pages: list[Page]):
        self._cache = cache
        self.offset = offset
        self.data = data
        self.pages = pages
        self.dirty = False

    def mark_dirty(self) -> None:
        self.dirty = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cache.release(self)


class BlockCache:
    def __init__(self, pages: PageCache) -> None:
        self.pages = pages
        self.counters: Counter[str] = Counter(gets=0, spans=0, bulk_reads=0, bulk_writes=0)
        self._held: list[Block] = []

    def get(self, offset: int, size_bytes: int, *, for_write: bool = False) -> Block:
        """Pin a range. `for_write` promises to replace all of it, so whole pages are not read."""
        end = offset + size_bytes
        self._refuse_overlap(offset, end)
        pages: list[Page] = []
        try:
            for number in range(offset // PAGE_SIZE, pages_for(end)):
                whole = offset <= number * PAGE_SIZE <= end - PAGE_SIZE
                pages.append(self.pages.get(number, for_write=for_write and whole))
        except BaseException:
            for page in pages:
                self.pages.release(page)
            raise
        self.counters["gets"] += 1
        if len(pages) == 1:
            memory = pages[0].data
        else:
            self.counters["spans"] += 1
            memory = bytearray().join([page.data for page in pages])
        start = offset % PAGE_SIZE
        block = Block(self, offset, memoryview(memory)[start : start + size_bytes], pages)
        self._held.append(block)
        return block

    def release(self, block: Block) -> None:
        self._copy_back(block)
        self._held.remove(block)
        for page in block.pages:
            self.pages.release(page)

    def put(self, page: int, data: Buffer) -> None:
        """Replace whole pages in the cache, padding with zeros. They go out with the next flush."""
        with self.get(page * PAGE_SIZE, pages_for(len(data)) * PAGE_SIZE, for_write=True) as block:
            block.data[:] = bytes(data).ljust(len(block.data), b"\0")
            block.mark_dirty()

    def read(self, offset: int, size_bytes: int) -> Buffer:
        """A small range that shares a page is cached, as its neighbours tend to follow."""
        if size_bytes > _SMALL_READ_BYTES or not (offset | size_bytes) % PAGE_SIZE:
            return self.read_uncached(offset, size_bytes)
        if (end_bytes := offset % PAGE_SIZE + size_bytes) > PAGE_SIZE:
            self.pages.fetch(offset // PAGE_SIZE, pages_for(end_bytes))
        with self.get(offset, size_bytes) as block:
            return bytes(block.data)

    def read_uncached(self, offset: int, size_bytes: int) -> Buffer:
        if self._held:
            self._refuse_overlap(offset, offset + size_bytes)
        self.counters["bulk_reads"] += 1
        page, start = divmod(offset, PAGE_SIZE)
        run = self.pages.read_run(page, pages_for(start + size_bytes))
        return run if len(run) == size_bytes else memoryview(run)[start : start + size_bytes]

    def doubt(self, offset: int, size_bytes: int) -> bool:
        """A range has failed its checksum. Say whether to read it once more."""
        return self.pages.doubt(offset // PAGE_SIZE, pages_for(offset + size_bytes))

    def write(self, page: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        """Write pieces end to end from a page's start. A small run waits to join its neighbours."""
        if size_bytes > _SMALL_WRITE_BYTES:
            self.write_uncached(page, pieces, size_bytes)
        else:
            self.put(page, b"".join(pieces))

    def write_uncached(self, page: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        """The pieces must not change afterwards, since a thread may still be writing them."""
        self._refuse_overlap(page * PAGE_SIZE, (page + pages_for(size_bytes)) * PAGE_SIZE)
        self.counters["bulk_writes"] += 1
        if padding := bytes(-size_bytes % PAGE_SIZE):
            pieces = [*pieces, padding]
        self.pages.write_run(page, pieces, size_bytes + len(padding))

    def flush(self) -> None:
        for block in self._held:
            self._copy_back(block)
        self.pages.flush()

    def sync(self) -> None:
        self.flush()
        self.pages.sync()

    def begin_sync(self) -> Sync:
        self.flush()
        return self.pages.begin_sync()

    def _refuse_overlap(self, offset: int, end: int) -> None:
        for block in self._held:
            if offset < block.offset + len(block.data) and block.offset < end:
                raise RuntimeError(f"bytes {offset} to {end} overlap a block that is in use")

    def _copy_back(self, block: Block) -> None:
        if not block.dirty:
            return
        start, done = block.offset % PAGE_SIZE, 0
        for page in block.pages:
            if len(block.pages) > 1:
                piece = block.data[done : done + PAGE_SIZE - start]
                page.data[start : start + len(piece)] = piece
                start, done = 0, done + len(piece)
            self.pages.mark_dirty(page)
