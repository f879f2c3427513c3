"""Reading immutable objects, through the cache of their chunks."""

from collections.abc import Callable, Iterable, Sequence
from typing import cast

from fusefs.storage.pages.backends.s3.layout import Reference, checksum_of, damaged
from fusefs.storage.pages.backends.s3.store import MissingObjectError, ObjectStore
from fusefs.storage.pages.chunk_cache import Awaited, ChunkCache, Span
from fusefs.storage.pages.page_io import Buffer


class ObjectCache:
    """One thread calls it at a time. Several may share `chunks`."""

    def __init__(
        self, store: ObjectStore, chunks: ChunkCache, explain_missing: Callable[[str], OSError]
    ) -> None:
        self.awaited: Awaited = None
        self._store = store
        self._chunks = chunks
        self._explain_missing = explain_missing
        self._pinned: dict[object, bytes] = {}

    def read(self, spans: Sequence[Span]) -> list[Buffer]:
        pinned = self._pinned
        stored = iter(self._chunks.read(self._stored(spans), self._get, self.awaited))
        contents = [
            pinned[source][start:end] if source in pinned else next(stored)
            for source, start, end in spans
        ]
        for span, content in zip(spans, contents, strict=True):
            if len(content) != span.end - span.start:
                raise damaged(_key_of(span), "cut short")
        return contents

    def read_verified(self, source: Reference) -> bytes:
        whole = Span(source, 0, source.size_bytes)
        (data,) = self.read([whole])
        if checksum_of(data) != source.checksum and self._chunks.disk:
            self._chunks.doubt(whole)
            (data,) = self.read([whole])
        if checksum_of(data) != source.checksum:
            self.forget(source)
            raise damaged(source.key)
        return bytes(data)

    def prefetch(self, spans: Iterable[Span], *, is_guess: bool = True) -> None:
        self._chunks.request(self._stored(spans), self._get, self.awaited, is_guess=is_guess)

    def pin(self, source: Reference, data: bytes) -> None:
        """Serve an object from memory while the store does not have it yet."""
        self._pinned[source] = data

    def unpin(self, source: Reference) -> None:
        self._chunks.put(source, self._pinned.pop(source))

    def forget(self, source: Reference) -> None:
        self._chunks.forget(Span(source, 0, source.size_bytes))

    def _stored(self, spans: Iterable[Span]) -> list[Span]:
        return [span for span in spans if span.source not in self._pinned]

    def _get(self, span: Span) -> bytes:
        try:
            return self._store.get(_key_of(span), span.start, span.end - span.start).data
        except MissingObjectError:
            raise self._explain_missing(_key_of(span)) from None


def _key_of(span: Span) -> str:
    return cast(Reference, span.source).key
