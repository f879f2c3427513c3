"""Writing immutable objects in the background, and noting those that they replace."""

import functools
from collections import deque
from concurrent.futures import Future

from fusefs.storage.pages.backends.s3.cache import ObjectCache
from fusefs.storage.pages.backends.s3.layout import Reference, Retired, checksum_of
from fusefs.storage.pages.backends.s3.store import ObjectStore
from fusefs.storage.pages.workers import Workers

_THREADS = 8
_IN_FLIGHT_BYTES = 48 << 20


class Uploader:
    def __init__(self, store: ObjectStore, cache: ObjectCache, writer: int) -> None:
        self._store, self._cache, self._writer = store, cache, writer
        self._workers = Workers(_THREADS)
        self._in_flight: deque[tuple[Reference, Future[None]]] = deque()
        self._retired: list[Retired] = []
        self.next_serial = 0

    def add(self, data: bytes) -> Reference:
        """Start storing an object, which can be read at once. It may wait for earlier ones."""
        self.settle(_IN_FLIGHT_BYTES - len(data))
        reference = Reference(self._writer, self.next_serial, len(data), checksum_of(data))
        self.next_serial += 1
        self._cache.pin(reference, data)
        upload = self._workers.start(functools.partial(self._store.put, reference.key, data))
        self._in_flight.append((reference, upload))
        return reference

    def retire(self, reference: Reference) -> None:
        self._retired.append(Retired(reference.writer, reference.serial))
        self._cache.forget(reference)

    @property
    def retired_count(self) -> int:
        return len(self._retired)

    def seal(self) -> tuple[list[Future[None]], list[Retired]]:
        """The uploads that the next head must wait for, and what was retired since the last."""
        retired, self._retired = self._retired, []
        return [upload for _, upload in self._in_flight], retired

    def close(self) -> None:
        self._workers.close()

    def settle(self, limit_bytes: int = _IN_FLIGHT_BYTES) -> None:
        """Unpin what is stored. A failed upload raises and stays pinned, so it can be read."""
        flying_bytes = sum(reference.size_bytes for reference, _ in self._in_flight)
        while self._in_flight:
            reference, upload = self._in_flight[0]
            if flying_bytes <= limit_bytes and not upload.done():
                return
            upload.result()
            self._in_flight.popleft()
            self._cache.unpin(reference)
            flying_bytes -= reference.size_bytes
