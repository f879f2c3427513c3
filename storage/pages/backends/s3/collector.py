"""Deleting retired objects once readers have had their grace period."""

import contextlib
import functools
import math
import re
import time
from collections.abc import Iterable, Iterator

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.backends.s3 import layout
from fusefs.storage.pages.backends.s3.hold import Hold, StoredHead, read_head
from fusefs.storage.pages.backends.s3.layout import GARBAGE_PREFIX, Retired
from fusefs.storage.pages.backends.s3.store import MissingObjectError, ObjectStore
from fusefs.storage.pages.workers import Workers

LIST_ENTRIES = 512
_THREADS = 8
LIST_KEY = re.compile(GARBAGE_PREFIX + r"[0-9a-f]{16}-[0-9a-f]{16}")
OBJECT_KEY = re.compile(r"data/[0-9a-f]{16}/([0-9a-f]{16})")


def disown_later_lists(store: ObjectStore, found: StoredHead) -> None:
    """If an older head was restored, the lists made after it name objects that it needs."""
    listing = store.scan(GARBAGE_PREFIX, f"{GARBAGE_PREFIX}{found.head.sequence + 1:016x}")
    later = [key for key, _ in listing if LIST_KEY.fullmatch(key)]
    # If the head has moved on meanwhile, they are the lists of a writer that came first.
    if later and read_head(store).etag == found.etag:
        for key in later:
            store.delete(key)


def record_retired(store: ObjectStore, hold: Hold) -> None:
    """Move what durable heads retired into garbage lists, whose age then times the grace."""
    head = hold.head
    for start in range(0, len(head.retired), LIST_ENTRIES):
        data = layout.encode_garbage(head.retired[start : start + LIST_ENTRIES])
        store.put(f"{GARBAGE_PREFIX}{head.sequence:016x}-{layout.checksum_of(data):016x}", data)
    hold.forget(head.retired)


class Collector:
    def __init__(self, store: ObjectStore, hold: Hold, grace_seconds: float) -> None:
        self._store, self._hold, self._grace_seconds = store, hold, grace_seconds
        self._workers = Workers(_THREADS)
        self._sweep_at = 0.0
        self.stop_at = math.inf

    def collect(self) -> None:
        """It makes no request unless something was retired or a list has come of age."""
        self._record()
        if time.monotonic() >= self._sweep_at:
            wait_seconds = self._sweep()
            self._sweep_at = time.monotonic() + wait_seconds

    def close(self) -> None:
        self._workers.close()

    def _record(self) -> bool:
        if not self._hold.head.retired:
            return False
        record_retired(self._store, self._hold)
        self._sweep_at = min(self._sweep_at, time.monotonic() + self._grace_seconds)
        return True

    def _sweep(self) -> float:
        """Return how long it is until there is more to delete. Lists sort by age."""
        has_recorded = False
        for key, age_seconds in self._store.scan(GARBAGE_PREFIX):
            if not LIST_KEY.fullmatch(key):
                continue
            if age_seconds < self._grace_seconds:
                return self._grace_seconds - age_seconds
            if time.monotonic() >= self.stop_at:
                return 0
            # A damaged list stays: what it named is unknown, so nothing is deleted for it.
            with contextlib.suppress(MissingObjectError, DamageError):
                data = self._store.get(key, 0, layout.MAX_OBJECT_BYTES).data
                self._delete(self._keys_of(layout.decode_garbage(data, key)))
                self._store.delete(key)
            has_recorded |= self._record()  # A long sweep must not let the head grow.
        return self._grace_seconds if has_recorded else math.inf

    def _keys_of(self, entries: Iterable[Retired]) -> Iterator[str]:
        for writer, serial, onward in entries:
            if not onward:
                yield layout.object_key(writer, serial)
                continue
            after = layout.object_key(writer, serial - 1) if serial else ""
            for key, _ in self._store.scan(layout.writer_prefix(writer), after):
                found = OBJECT_KEY.fullmatch(key)
                if found and key == layout.object_key(writer, max(serial, int(found[1], 16))):
                    yield key

    def _delete(self, keys: Iterable[str]) -> None:
        jobs = [self._workers.start(functools.partial(self._store.delete, key)) for key in keys]
        try:
            for job in jobs:
                job.result()
        finally:
            for job in jobs:
                job.cancel()
