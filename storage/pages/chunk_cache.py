"""Chunks of slow sources: fetched by threads, once each, and kept in memory and on local disk."""

import errno
import functools
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple, Protocol
from weakref import WeakValueDictionary

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.disk_cache import DiskCache
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.pages.slow_io import WouldWait
from fusefs.storage.pages.workers import Workers

CHUNK_BYTES = 256 << 10
URGENT_THREADS, GUESSING_THREADS = 64, 16
_REQUEST_CHUNKS = 16


class ChunkSource(Protocol):
    @property
    def identity(self) -> str:
        """It differs for any other content, in any image."""

    @property
    def size_bytes(self) -> int: ...


class Span(NamedTuple):
    source: ChunkSource
    start: int
    end: int


class Chunk(NamedTuple):
    source: ChunkSource
    number: int

    @property
    def start(self) -> int:
        return self.number * CHUNK_BYTES

    @property
    def end(self) -> int:
        return min(self.start + CHUNK_BYTES, self.source.size_bytes)

    @property
    def name(self) -> str:
        return f"{self.source.identity} {self.number}"


class Fetch(Future[bytes]):
    is_from_disk = False


Get = Callable[[Span], bytes]  # Threads call it. It is short only if the source is.
Awaited = set[Future[bytes]] | None


class ChunkCache:
    """Any thread may call it. No lock is held while something is fetched."""

    def __init__(self, capacity_bytes: int) -> None:
        self.disk: DiskCache | None = None
        self.bypass_count = 0  # Of the callers that want the source itself, and not its copy.
        self.used_bytes = 0
        self.capacity_bytes = capacity_bytes
        self._lock = threading.Lock()
        self._recent: OrderedDict[Chunk, Fetch] = OrderedDict()
        # These too, and those that were evicted while a thread or a request holds them.
        self._known: WeakValueDictionary[Chunk, Fetch] = WeakValueDictionary()
        self._doubted: set[Chunk] = set()
        # Apart, so that a read that someone waits for does not queue behind guesses.
        self._urgent, self._guessing = Workers(URGENT_THREADS), Workers(GUESSING_THREADS)

    def read(self, spans: Sequence[Span], get: Get, awaited: Awaited) -> list[Buffer]:
        """Wait for what is missing, or else raise WouldWait if `awaited` is given."""
        fetches = self.request(spans, get, awaited, is_guess=False)
        if awaited is not None and (left := [f for f in fetches.values() if not f.done()]):
            awaited.update(fetches.values())
            raise WouldWait([*left])
        return [_assemble(span, fetches) for span in spans]

    def request(
        self, spans: Iterable[Span], get: Get, awaited: Awaited = None, *, is_guess: bool
    ) -> dict[Chunk, Fetch]:
        """Return a fetch for each chunk, after starting those that are new."""
        found: dict[Chunk, Fetch] = {}
        new: dict[Chunk, Fetch] = {}
        with self._lock:
            for chunk in itertools.chain.from_iterable(map(_chunks_of, spans)):
                if chunk not in found:
                    fetch = self._known.get(chunk)
                    if fetch is None or not self._may_use(fetch, awaited):
                        fetch = new[chunk] = self._known[chunk] = Fetch()
                    found[chunk] = fetch
                    self._keep(chunk, fetch)
        if new and not is_guess:
            new = self._load_from_disk(new)  # That is quicker than waking a thread.
        for group in _neighbours(new):
            job = functools.partial(self._fetch, group, get, try_disk=is_guess)
            started = (self._guessing if is_guess else self._urgent).start(job)
            started.add_done_callback(functools.partial(_fail_what_is_left, group))
        return found

    def put(self, source: ChunkSource, data: bytes) -> None:
        with self._lock:
            for chunk in _chunks_of(Span(source, 0, len(data))):
                fetch = self._known[chunk] = Fetch()
                fetch.set_result(data[chunk.start : chunk.end])
                self._keep(chunk, fetch)

    def forget(self, span: Span) -> None:
        """No later read gets what was fetched so far, or is being fetched now."""
        with self._lock:
            if (span.end - span.start) // CHUNK_BYTES <= len(self._known):
                chunks = _chunks_of(span)
            else:
                chunks = [c for c in self._known if c.source == span.source and _meets(c, span)]
            for chunk in chunks:
                self._drop(chunk)

    def doubt(self, span: Span) -> None:
        """The disk cache's own checksums hold for a chunk that was wrong when it was fetched."""
        with self._lock:
            for chunk in _chunks_of(span):
                if (fetch := self._known.get(chunk)) is None or fetch.is_from_disk:
                    self._doubted.add(chunk)
                    self._drop(chunk)

    def finish(self) -> None:
        """Wait for the guesses too, and until they are on disk. Nothing is fetched afterwards."""
        self._urgent.close(cancel=False)
        self._guessing.close(cancel=False)

    def close(self) -> None:
        self._urgent.close()
        self._guessing.close()
        with self._lock:
            self._recent.clear()

    def _may_use(self, fetch: Fetch, awaited: Awaited) -> bool:
        """An outage passes. Damage stays, and is cached, since its reader tries page after page."""
        if not fetch.done() or (awaited and fetch in awaited):
            return True
        if fetch.is_from_disk:
            return not self.bypass_count
        return isinstance(fetch.exception(), DamageError | None)

    def _load_from_disk(self, fetches: dict[Chunk, Fetch]) -> dict[Chunk, Fetch]:
        """Return those that the disk cache does not have."""
        if self.disk is None or self.bypass_count:
            return fetches
        missing = {}
        for chunk, fetch in fetches.items():
            size_bytes = chunk.end - chunk.start
            data = None if chunk in self._doubted else self.disk.load(chunk.name, size_bytes)
            if data is None:
                missing[chunk] = fetch
            else:
                fetch.is_from_disk = True
                fetch.set_result(data)
        return missing

    def _fetch(self, fetches: dict[Chunk, Fetch], get: Get, *, try_disk: bool) -> None:
        fetched = {}
        for group in _neighbours(self._load_from_disk(fetches) if try_disk else fetches):
            fetched.update(_fetch_neighbours(group, get))
        if self.disk:
            for chunk, data in fetched.items():
                if self.disk.store(chunk.name, data):
                    self._doubted.discard(chunk)

    def _keep(self, chunk: Chunk, fetch: Fetch) -> None:
        if self._recent.pop(chunk, None) is None:
            self.used_bytes += chunk.end - chunk.start
        self._recent[chunk] = fetch
        while self.used_bytes > self.capacity_bytes:
            oldest, _ = self._recent.popitem(last=False)
            self.used_bytes -= oldest.end - oldest.start

    def _drop(self, chunk: Chunk) -> None:
        self._known.pop(chunk, None)
        if self._recent.pop(chunk, None):
            self.used_bytes -= chunk.end - chunk.start


def _fetch_neighbours(fetches: dict[Chunk, Fetch], get: Get) -> dict[Chunk, bytes]:
    first, last = min(fetches), max(fetches)
    fetched = {}
    try:
        data = get(Span(first.source, first.start, last.end))
    except Exception as error:  # Whoever waits for these chunks raises it.
        for fetch in fetches.values():
            fetch.set_exception(error)
        return {}
    for chunk, fetch in fetches.items():
        piece = data[chunk.start - first.start : chunk.end - first.start]
        if len(piece) == chunk.end - chunk.start:
            fetched[chunk] = piece
        fetch.set_result(piece)
    return fetched


def _fail_what_is_left(fetches: dict[Chunk, Fetch], job: Future[None]) -> None:
    """Nobody may wait for ever for a job that was cancelled, or that met a bug."""
    for fetch in fetches.values():
        if not fetch.done():
            closed = OSError(errno.EBADF, "the image is closed")
            fetch.set_exception(closed if job.cancelled() else job.exception())


def _assemble(span: Span, fetches: Mapping[Chunk, Fetch]) -> Buffer:
    """It is short if the source is."""
    pieces = []
    for chunk in _chunks_of(span):
        if error := fetches[chunk].exception():
            raise error.with_traceback(None)  # Or it would keep the frames of every earlier reader.
        start = chunk.start
        content = memoryview(fetches[chunk].result())
        pieces.append(content[max(0, span.start - start) : span.end - start])
    return pieces[0] if len(pieces) == 1 else b"".join(pieces)


def _chunks_of(span: Span) -> list[Chunk]:
    numbers = range(span.start // CHUNK_BYTES, (span.end - 1) // CHUNK_BYTES + 1)
    return [Chunk(span.source, number) for number in numbers]


def _meets(chunk: Chunk, span: Span) -> bool:
    return chunk.start < span.end and span.start < chunk.end


def _neighbours(fetches: dict[Chunk, Fetch]) -> Iterable[dict[Chunk, Fetch]]:
    """Split them into the groups, each in order, that one request can fetch."""
    for _, pairs in itertools.groupby(
        enumerate(sorted(fetches)), lambda pair: (pair[1].source, pair[1].number - pair[0])
    ):
        group = [chunk for _, chunk in pairs]
        for start in range(0, len(group), _REQUEST_CHUNKS):
            yield {chunk: fetches[chunk] for chunk in group[start : start + _REQUEST_CHUNKS]}
