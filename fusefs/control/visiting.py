"""Several requests to one image, which is opened once for them all unless a daemon has it."""

import errno
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from fusefs.commands.command import Request
from fusefs.control import target
from fusefs.control.socket.client import Daemon
from fusefs.failures import naming
from fusefs.jobs import Result, Steps
from fusefs.storage.location import lost_hold

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem

WAIT_SECONDS = 3600.0  # For an origin, where many may queue.

_ATTEMPTS = 8
# The hold was lost, the daemon has gone or was unmounted, or a writer kept changing the same files.
_PASSING = (errno.ESTALE, errno.ECONNRESET, errno.ECANCELED, errno.EAGAIN)


class Visit:
    """Calling it gives a request's steps. The first request decides whether it may write."""

    def __init__(
        self,
        location: str,
        passphrase: target.Passphrase,
        wait: float | None,
        on_wait: Callable[[], None] | None,
    ) -> None:
        self.fs: FileSystem | None = None
        self._location = location
        self._how = passphrase, wait, on_wait

    def __call__(self, request: Request[Result], /) -> Steps[Result]:
        with naming(self._location):
            access = request.command.needs.access
            holder = self.fs or target.reach(self._location, access, *self._how)
            self.fs = None if isinstance(holder, Daemon) else holder
            try:
                with nullcontext() if self.fs else holder:
                    return (yield from target.steps_at(holder, request))
            except OSError as error:
                if self.fs and (lost := lost_hold(self._location, self.fs.store.io)):
                    raise OSError(errno.ESTALE, lost.strerror) from error
                raise


@contextmanager
def visiting(
    location: str,
    passphrase: target.Passphrase,
    wait: float | None = None,
    on_wait: Callable[[], None] | None = None,
) -> Iterator[Visit]:
    """It is for requests that commit their own work, so a failure to close undoes nothing."""
    visit = Visit(location, passphrase, wait, on_wait)
    try:
        yield visit
    except KeyboardInterrupt:
        if visit.fs:
            visit.fs.interrupt()
        raise
    finally:
        if visit.fs:
            with suppress(OSError):
                visit.fs.close()


def attempts() -> Iterator[AbstractContextManager[None]]:
    """For a request that may be repeated. All but the last swallow a failure that may pass."""
    for _ in range(_ATTEMPTS - 1):
        yield _passing()
    yield nullcontext()


@contextmanager
def _passing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _PASSING:
            raise
