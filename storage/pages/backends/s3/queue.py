"""The queue for a bucket. A place in it is an empty object, which its waiter keeps renewing."""

import math
import re
import secrets
import time
from contextlib import suppress

from fusefs.storage.pages.backends.s3.store import ObjectStore
from fusefs.storage.pages.queueing import Queue
from fusefs.storage.pages.workers import Workers

_PREFIX = "queue/"
_KEY = re.compile(_PREFIX + r"([0-9a-f]{12})-[0-9a-f]{16}")
_RENEW_SECONDS, _LAPSE_SECONDS, _DELETE_SECONDS = 2, 6, 60
_TRIPS_A_TURN = 5  # No writer's turn takes fewer round trips.
_MAX_BLIND_SECONDS = 20


class BucketQueue(Queue):
    """A place is numbered after the last that was listed, so no clocks need agree."""

    shortest_pause_seconds = 0.02
    longest_pause_seconds = 1.0

    def __init__(self, store: ObjectStore) -> None:
        self._store = store
        self._key: str | None = None
        self._last = 0
        self._renewed_at = 0.0
        self._ahead, self._list_at = 0, 0.0
        self._trip_seconds = math.inf  # The quickest so far.

    def count_ahead(self) -> int:
        if self._key and time.monotonic() - self._renewed_at > _RENEW_SECONDS:
            self._renew(self._key)
        if (started_at := time.monotonic()) < self._list_at:
            return self._ahead
        ahead = 0
        for key, age_seconds in self._store.scan(_PREFIX):
            if self._key and key >= self._key:
                break
            if not (found := _KEY.fullmatch(key)):
                continue
            if age_seconds > _DELETE_SECONDS:
                self._store.delete(key)
            elif age_seconds <= _LAPSE_SECONDS:
                ahead, self._last = ahead + 1, int(found[1], 16)
        if self._key:  # The first stays first, and one far back need not look for a while.
            self._ahead = ahead
            self._trip_seconds = min(self._trip_seconds, time.monotonic() - started_at)
            turn_seconds = max(_TRIPS_A_TURN * self._trip_seconds, self.shortest_pause_seconds)
            blind_seconds = min((ahead - 0.5) * turn_seconds, _MAX_BLIND_SECONDS)
            self._list_at = started_at + blind_seconds if ahead else math.inf
        return ahead

    def join(self) -> None:
        self._key = f"{_PREFIX}{(self._last + 1) % (1 << 48):012x}-{secrets.token_hex(8)}"
        self._renew(self._key)

    def leave(self) -> None:
        """Aside, since the others are waiting for us by now."""
        if key := self._key:
            Workers(1).start(lambda: self._delete(key))

    def _renew(self, key: str) -> None:
        self._renewed_at = time.monotonic()
        self._store.put(key, b"")

    def _delete(self, key: str) -> None:
        with suppress(OSError):  # Then it lapses.
            self._store.delete(key)
