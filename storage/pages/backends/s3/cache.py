"""Reading immutable objects, through a bounded cache of their blocks."""

import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.backends.s3.layout import Reference, checksum_of, damaged
from fusefs.storage.pages.backends.s3.store import MissingObjectError, ObjectStore
from fusefs.storage.pages.backends.s3.workers import Workers

BLOCK_BYTES = 256 << 10
_REQUEST_BLOCKS = 16
_THREADS = 8


class Span(NamedTuple):
    source: Reference
    start: int
    end: int


class _Block(NamedTuple):
    source: Reference
    number: int

    @property
    def start(self) -> int:
        return self.number * BLOCK_BYTES

    @property
    def end(self) -> int:
        return min(self.start + BLOCK_BYTES, self.source.size_bytes)


class ObjectCache:
    """One thread calls it at a time. Workers touch only the futures that they were given."""

    def __init__(
        self, store: ObjectStore, capacity_bytes: int, explain_missing: Callable[[str], OSError]
    ) -> None:
        self._store = store
        self._capacity_bytes = capacity_bytes
        self._explain_missing = explain_missing
        self._blocks: OrderedDict[_Block, Future[bytes]] = OrderedDict()
        self._pinned: dict[Reference, bytes] = {}
        self.used_bytes = 0
        # Apart, so that a read that someone waits for does not queue behind guesses.
        self._urgent, self._guessing = Workers(_THREADS), Workers(_THREADS)

    def read(self, spans: Sequence[Span]) -> list[bytes]:
        blocks = self._request(spans, self._urgent)
        return [self._assemble(span, blocks) for span in spans]

    def read_verified(self, source: Reference) -> bytes:
        whole = Span(source, 0, source.size_bytes)
        (data,) = self.read([whole])
        if checksum_of(data) != source.checksum:
            self.forget(source)
            raise damaged(source.key)
        return data

    def prefetch(self, spans: Iterable[Span]) -> None:
        self._request(spans, self._guessing)

    def pin(self, source: Reference, data: bytes) -> None:
        """Serve an object from memory while the store does not have it yet."""
        self._pinned[source] = data

    def unpin(self, source: Reference) -> None:
        data = self._pinned.pop(source)
        for block in _blocks_of(Span(source, 0, len(data))):
            self._add(block).set_result(data[block.start : block.end])

    def forget(self, source: Reference) -> None:
        for block in _blocks_of(Span(source, 0, source.size_bytes)):
            self._drop(block)

    def close(self) -> None:
        self._urgent.close()
        self._guessing.close()
        self._blocks.clear()
        self._pinned.clear()

    def _request(self, spans: Iterable[Span], workers: Workers) -> dict[_Block, Future[bytes]]:
        """Return a future for each block, after asking the store for those that it must send."""
        found, absent = {}, []
        stored = (span for span in spans if span.source not in self._pinned)
        for block in sorted({block for span in stored for block in _blocks_of(span)}):
            future = self._blocks.get(block)
            if future is None or _may_work_now(future):
                absent.append(block)
            else:
                found[block] = future
                self._blocks.move_to_end(block)
        for group in _neighbours(absent):
            futures = {block: self._add(block) for block in group}
            workers.start(functools.partial(self._fetch, futures))
            found.update(futures)
        return found

    def _fetch(self, futures: dict[_Block, Future[bytes]]) -> None:
        first, last = min(futures), max(futures)
        try:
            data = self._get(Span(first.source, first.start, last.end))
        except Exception as error:  # Whoever waits for these blocks raises it.
            for future in futures.values():
                future.set_exception(error)
        else:
            for block, future in futures.items():
                if block.end - first.start <= len(data):
                    future.set_result(data[block.start - first.start : block.end - first.start])
                else:
                    future.set_exception(damaged(block.source.key, "cut short"))

    def _get(self, span: Span) -> bytes:
        try:
            return self._store.get(span.source.key, span.start, span.end - span.start).data
        except MissingObjectError:
            raise self._explain_missing(span.source.key) from None

    def _assemble(self, span: Span, blocks: dict[_Block, Future[bytes]]) -> bytes:
        if span.source in self._pinned:
            return self._pinned[span.source][span.start : span.end]
        return b"".join(
            _content(blocks[block])[max(0, span.start - block.start) : span.end - block.start]
            for block in _blocks_of(span)
        )

    def _add(self, block: _Block) -> Future[bytes]:
        self._drop(block)
        future = self._blocks[block] = Future()
        self.used_bytes += block.end - block.start
        while self.used_bytes > self._capacity_bytes:
            self._drop(next(iter(self._blocks)))
        return future

    def _drop(self, block: _Block) -> None:
        if self._blocks.pop(block, None):
            self.used_bytes -= block.end - block.start


def _may_work_now(future: Future[bytes]) -> bool:
    """An outage passes. Damage stays, and is cached, since its reader tries page after page."""
    return future.done() and not isinstance(future.exception(), DamageError | None)


def _content(future: Future[bytes]) -> bytes:
    if error := future.exception():
        raise error.with_traceback(None)  # Or it would keep the frames of every earlier reader.
    return future.result()


def _blocks_of(span: Span) -> list[_Block]:
    numbers = range(span.start // BLOCK_BYTES, (span.end - 1) // BLOCK_BYTES + 1)
    return [_Block(span.source, number) for number in numbers]


def _neighbours(blocks: list[_Block]) -> Iterable[list[_Block]]:
    """Split sorted blocks into the groups that one request each can fetch."""
    for _, pairs in itertools.groupby(
        enumerate(blocks), lambda pair: (pair[1].source, pair[1].number - pair[0])
    ):
        group = [block for _, block in pairs]
        for start in range(0, len(group), _REQUEST_BLOCKS):
            yield group[start : start + _REQUEST_BLOCKS]
