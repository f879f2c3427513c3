"""Several requests to one image, which is opened once for them all unless a daemon has it."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Self

from fusefs.commands.command import Access, Request
from fusefs.control import target
from fusefs.control.socket.connection import Daemon
from fusefs.failures import naming
from fusefs.host.errors import ignoring
from fusefs.jobs import Result, Steps, finish
from fusefs.storage.location import bucket_writer

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem

WAIT_SECONDS = 3600.0  # For an origin, where many may queue.

_ATTEMPTS = 8
_LONGEST_PAUSE_SECONDS = 10
# The hold was lost, the daemon has gone or was unmounted, or a writer kept changing the same files.
_PASSING = (errno.ESTALE, errno.ECONNRESET, errno.ECANCELED, errno.EAGAIN)


class Visit:
    """Calling it gives a request's steps. The first request decides whether it may write.

    It is for requests that commit their own work. In a bucket, all the commits of one request are
    published together as it ends, and those of the last one with the return of the hold.
    """

    def __init__(
        self,
        location: str,
        passphrase: target.Passphrase,
        wait: float | None = None,
        on_wait: Callable[[], None] | None = None,
        if_missing: str = "",
    ) -> None:
        self._location, self._if_missing = location, if_missing
        self._how = passphrase, wait, on_wait
        self._fs: FileSystem | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        fs, self._fs = self._fs, None
        if fs:
            if not kind and (bucket := bucket_writer(self._location, fs.store.io)):
                bucket.publish(at_close=True)
            with suppress(OSError):  # Whatever was reported is durable already.
                fs.__exit__(kind)

    def end_with(self, request: Request[Result]) -> Result:
        """Run a last request, which must be safe to repeat, and do so after a passing failure."""
        for attempt in attempts():
            with attempt, self:
                result = finish(self(request, is_last=True))
                break
        return result

    def __call__(self, request: Request[Result], /, *, is_last: bool = False) -> Steps[Result]:
        with naming(self._location):
            fs = self._fs or self._reach(request.command.needs.access)
            if isinstance(fs, Daemon):
                with fs:
                    return (yield from target.steps_at(fs, request))
            self._fs = fs
            if not (bucket := bucket_writer(self._location, fs.store.io)):
                return (yield from target.steps_at(fs, request))
            bucket.gather_syncs()
            try:
                result = yield from target.steps_at(fs, request)
                bucket.publish(at_close=is_last)
                if is_last:
                    self._fs = None
                    fs.close()
            except OSError as error:
                if bucket.lost_hold:
                    raise OSError(errno.ESTALE, bucket.lost_hold.strerror) from error
                raise
            return result

    def _reach(self, access: Access) -> "Daemon | FileSystem":
        try:
            return target.reach(self._location, access, *self._how)
        except OSError as error:
            if error.errno == errno.ENOENT and self._if_missing:
                error.strerror = self._if_missing
            raise


def attempts() -> Iterator[AbstractContextManager[None]]:
    """For a request that may be repeated. All but the last swallow a failure that may pass.

    It pauses for about as long as the tries take, so that rivals stop spoiling each other's.
    """
    for failures in range(_ATTEMPTS - 1):
        started = time.monotonic()
        yield ignoring(*_PASSING)
        most_seconds = min((time.monotonic() - started) * failures, _LONGEST_PAUSE_SECONDS)
        time.sleep(most_seconds * os.urandom(1)[0] / 255)
    yield nullcontext()
