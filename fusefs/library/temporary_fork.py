"""`fusefs.fork`."""

import os
import shlex
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fusefs import origins
from fusefs.commands.attachments import detach_fork
from fusefs.control.forking import create_fork
from fusefs.control.visiting import WAIT_SECONDS, Visit
from fusefs.failures import ConflictError
from fusefs.jobs import finish
from fusefs.library import opening
from fusefs.library.source import passphrase_source
from fusefs.library.volume import Volume
from fusefs.quoting import printable
from fusefs.storage.location import shown

AnyFolder = str | os.PathLike[str]

_DROP_SECONDS = 60  # A job that has failed should not linger.


@contextmanager
def fork(
    origin: str | os.PathLike[str],
    *,
    merge: bool = False,
    branch: str | None = None,
    wait: float = WAIT_SECONDS,
    passphrase: str | None = None,
    folder: AnyFolder | None = None,
) -> Iterator[Volume]:
    """A temporary fork, which is pushed if the block ends well, and otherwise dropped.

    `merge`, `branch` and `wait` are as for `Volume.push`. If a push fails, the fork stays, and the
    error's `filename` is its file. That lies in `folder`, or else in the user's state folder.
    """
    temporary = _Temporary(os.fsdecode(origin), passphrase, wait, folder)
    try:
        for line in temporary.notes:
            warnings.warn(printable(line), stacklevel=3)
        yield temporary.open()
    except BaseException as error:
        if isinstance(error, SystemExit) and error.code in (None, 0):
            temporary.push(merge, branch)
        else:
            temporary.abandon(error)
        raise
    temporary.push(merge, branch)


class _Temporary:
    """A child process that leaves the block does nothing to its parent's fork."""

    def __init__(
        self, origin: str, passphrase: str | None, wait: float, folder: AnyFolder | None
    ) -> None:
        self._origin, self._passphrase, self._wait = origins.absolute(origin), passphrase, wait
        self._secret = passphrase_source(passphrase)
        self._volume: Volume | None = None
        self._pid = os.getpid()
        self._image = _new_file(folder)
        try:
            self._created = create_fork(
                origin, self._image, passphrase=self._secret, wait=wait, must_attach=True
            )
        except BaseException:
            with suppress(OSError):
                os.unlink(self._image)
            raise
        self.notes = self._created.warnings

    def open(self) -> Volume:
        if not self._volume or self._volume.closed:
            # Naming the origin costs a look at it, and is needed only if that was not remembered.
            origin = None if origins.recall(self._created.uuid) else self._origin
            self._volume = opening.open(self._image, passphrase=self._passphrase, origin=origin)
        return self._volume

    def push(self, merge: bool, branch: str | None) -> None:
        if os.getpid() != self._pid:
            return
        try:
            volume = self.open()
            volume._session.close_files()
            volume._push(merge, branch, self._wait, is_last=True)
        except BaseException as error:
            self._keep(error)
            raise
        self._remove()

    def abandon(self, error: BaseException) -> None:
        if os.getpid() != self._pid:
            return
        if self._volume and (self._volume._is_push_unfinished or isinstance(error, ConflictError)):
            self._keep(error)
            return
        self._remove()
        name, identity = self._created.name, self._created.identity
        try:
            with Visit(self._origin, self._secret, min(self._wait, _DROP_SECONDS)) as origin:
                finish(origin(detach_fork(name, identity), is_last=True))
        except OSError as failure:
            remedy = shlex.join(
                ["fusefs", "fork", "delete", shown(self._origin), os.fsdecode(name)]
            )
            error.add_note(f"The fork is still attached ({failure.strerror}): run `{remedy}`")

    def _keep(self, error: BaseException) -> None:
        if self._volume:
            self._volume.__exit__(None, error, None)
        told = f"the work is kept in a fork, for `{shlex.join(['fusefs', 'push', self._image])}`"
        if isinstance(error, OSError) and error.strerror:
            subject = "" if error.filename in (None, self._image) else f"{error.filename}: "
            error.strerror, error.filename = f"{subject}{error.strerror}; {told}", self._image
        else:
            error.add_note(told)

    def _remove(self) -> None:
        with suppress(OSError):  # Nothing in it is wanted any more.
            if self._volume:
                self._volume.close()
        origins.forget(self._created.uuid)
        with suppress(OSError):
            os.unlink(self._image)


def _new_file(folder: AnyFolder | None) -> str:
    """Not among temporary files if that can be helped, since it may have to keep the work."""
    if folder is None:
        with suppress(OSError):
            folder = origins.own_folder("forks")
    descriptor, path = tempfile.mkstemp(".img", "job-", folder and os.fspath(folder))
    os.close(descriptor)
    return os.path.abspath(path)
