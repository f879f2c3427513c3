"""The head, and the one writer's hold on it: a lease for courtesy and conditions for safety."""

import contextlib
import errno
import secrets
import threading
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.pages.backends.s3 import holder, layout
from fusefs.storage.pages.backends.s3.layout import HEAD_KEY, BucketState, Head, Holder, Retired
from fusefs.storage.pages.backends.s3.store import (
    ConditionError,
    MissingObjectError,
    ObjectStore,
    one_line,
)

_RENEWALS_A_LEASE = 3
_SWAP_TRIES = 4


class StoredHead(NamedTuple):
    head: Head
    etag: str | None
    age_seconds: float


NO_HEAD = StoredHead(Head(), None, 0)


def read_head(store: ObjectStore) -> StoredHead:
    try:
        data, etag, age_seconds = store.get(HEAD_KEY, 0, layout.MAX_OBJECT_BYTES)
    except MissingObjectError:
        return NO_HEAD
    return StoredHead(layout.decode_head(data), etag, age_seconds)


class Hold:
    """Takes the hold from `found`. `head` is the last one known to be durable. Thread-safe."""

    def __init__(
        self, store: ObjectStore, found: StoredHead, lease_seconds: int, *, is_tested: bool = False
    ) -> None:
        old = found.head
        self._store, self._etag = store, found.etag
        self._lock = threading.Lock()
        self._released = threading.Event()
        self._sequence = old.sequence
        self._interval_seconds = lease_seconds / _RENEWALS_A_LEASE
        self._renew_at = 0.0
        self.lost: ImageError | None = None
        self.writer = secrets.randbits(64)
        if not is_tested:
            require_conditions(store)
        # A writer that did not give its hold back may have uploaded more than it published.
        unpublished = (Retired(old.writer, old.next_serial, onward=True),)
        retired = old.retired + (unpublished if old.holder.lease_seconds else ())
        self.head = Head(0, self.writer, 0, holder.this_process(lease_seconds), old.state, retired)
        try:
            self._write(self.head)
        except ImageError:
            if self.lost:
                raise ImageBusyError(self.lost.strerror or "") from None
            raise
        self._renewer = threading.Thread(target=self._keep_renewing, name="s3 hold", daemon=True)
        self._renewer.start()

    def publish(
        self,
        state: BucketState,
        next_serial: int,
        retired: Iterable[Retired],
        *,
        is_last: bool = False,
    ) -> None:
        """The last one gives the hold back, in the same request."""
        if is_last:
            self._released.set()
            self._renewer.join()
        with self._lock:
            all_retired = (*self.head.retired, *retired)
            head = replace(self.head, state=state, next_serial=next_serial, retired=all_retired)
            self._write(replace(head, holder=Holder()) if is_last else head)

    def forget(self, listed: Iterable[Retired]) -> None:
        """Leave out of later heads what a garbage list now remembers."""
        gone = set(listed)
        with self._lock:
            kept = tuple(entry for entry in self.head.retired if entry not in gone)
            self.head = replace(self.head, retired=kept)

    def release(self, next_serial: int) -> None:
        """If the store cannot be told, the lease runs out instead."""
        self._released.set()
        self._renewer.join()
        if not self.head.holder.lease_seconds:
            return
        with self._lock, contextlib.suppress(OSError):
            head = replace(self.head, holder=Holder())
            if next_serial > head.next_serial:
                unpublished = Retired(self.writer, head.next_serial, onward=True)
                head = replace(head, retired=(*head.retired, unpublished))
            self._write(head)

    def end_with_renewal(self) -> None:
        """Stop renewing, with a whole lease ahead, or raise if the hold is lost."""
        self._released.set()
        self._renewer.join()
        with self._lock:
            self._write(self.head)

    def _keep_renewing(self) -> None:
        while not self.lost and not self._released.wait(self._renew_at - time.monotonic()):
            # An outage is for callers to report. The hold stays ours until someone takes it.
            with self._lock, contextlib.suppress(OSError):
                if time.monotonic() >= self._renew_at:
                    self._write(self.head)

    def _write(self, head: Head) -> None:
        if self.lost:
            raise self.lost
        # No two heads are equal, so no ETag comes back to let in a request that was held up.
        self._sequence += 1
        head = replace(head, sequence=self._sequence)
        try:
            self._etag = self._swap(layout.encode_head(head))
        finally:
            # Counted from the start, slow renewals would follow each other and shut out a sync.
            self._renew_at = time.monotonic() + self._interval_seconds
        self.head = head

    def _swap(self, data: bytes) -> str | None:
        etag = self._etag
        for _ in range(_SWAP_TRIES):
            with contextlib.suppress(ConditionError):
                return self._store.swap(HEAD_KEY, data, etag)
            found, etag, _age = read_head(self._store)
            if found.writer != self.writer:
                self.lost = _taken_by(found.holder)
                raise self.lost
            # A write of ours got through unacknowledged: this one, or one that we gave up on.
            if found.sequence == self._sequence:
                return etag
        raise ImageError("the store refuses conditional writes that should pass: use another")


def _taken_by(new: Holder) -> ImageError:
    who = f"{one_line(new.name)} (process {new.pid})" if new.lease_seconds else "another writer"
    return ImageError(f"{who} has taken the image over: open it again to go on", errno.ESTALE)


def require_conditions(store: ObjectStore) -> None:
    """Some stores accept a condition and ignore it, which would let two writers in."""
    key = f"probe/{secrets.token_hex(8)}"
    etag = store.put(key, b"probe")
    try:
        # This settles the form of ETag, so that the one which is tested is the one which is used.
        with contextlib.suppress(ConditionError):
            store.swap(key, b"probe", etag)
        enforced = _is_refused(store, key, None) and _is_refused(store, key, "0" * 32)
    except BaseException:
        store.hurry()
        with contextlib.suppress(OSError):  # The first failure is the one to report.
            store.delete(key)
        raise
    store.delete(key)
    if not enforced:
        raise ImageError(
            "the store ignores conditional writes, so it cannot keep a second writer out:"
            " use one that honours If-Match and If-None-Match",
            errno.ENOTSUP,
        )


def _is_refused(store: ObjectStore, key: str, etag: str | None) -> bool:
    try:
        store.swap(key, b"probe", etag)
    except ConditionError:
        return True
    return False
