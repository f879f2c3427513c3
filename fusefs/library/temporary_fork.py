"""`fusefs.fork`."""

import os
import shlex
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fusefs import origins
from fusefs.commands.attachments import detach_fork
from fusefs.commands.pushing import list_unmerged
from fusefs.control.forking import create_fork
from fusefs.control.visiting import WAIT_SECONDS, Visit
from fusefs.failures import ConflictError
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
    temporary = _Temporary(os.fsdecode(origin), passphrase, wait, folder, merge, branch)
    try:
        for line in temporary.notes:
            warnings.warn(printable(line), stacklevel=3)
        yield temporary.open()
    except BaseException as error:
        if isinstance(error, SystemExit) and error.code in (None, 0):
            temporary.push()
        else:
            temporary.abandon(error)
        raise
    temporary.push()


class _Temporary:
    """A child process that leaves the block does nothing to its parent's fork."""

    def __init__(
        self,
        origin: str,
        passphrase: str | None,
        wait: float,
        folder: AnyFolder | None,
        merge: bool,
        branch: str | None,
    ) -> None:
        self._merge, self._branch = merge, branch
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
            self._volume._push_branch = self._branch
        return self._volume

    def push(self) -> None:
        if os.getpid() != self._pid:
            return
        try:
            volume = self.open()
            volume._session.close_files()
            unmerged = volume._perform(list_unmerged())
            volume._push(self._merge, self._branch, self._wait, is_last=not unmerged)
        except BaseException as error:
            self._keep(error)
            raise
        if not unmerged:
            self._remove()
            return
        volume.close()
        told = f"the work on branch '{os.fsdecode(unmerged[0])}' was not merged, and so not pushed"
        warnings.warn(printable(f"{told}: the fork is kept, as {self._image}"), stacklevel=4)

    def abandon(self, error: BaseException) -> None:
        if os.getpid() != self._pid:
            return
        if self._volume and (self._volume._is_push_unfinished or isinstance(error, ConflictError)):
            self._keep(error)
            return
        self._remove()
        error.add_note("The temporary fork was dropped, with whatever it had not pushed")
        name, identity = self._created.name, self._created.identity
        try:
            origin = Visit(self._origin, self._secret, min(self._wait, _DROP_SECONDS))
            origin.end_with(detach_fork(name, identity))
        except OSError as failure:
            remedy = shlex.join(
                ["fusefs", "fork", "delete", shown(self._origin), os.fsdecode(name)]
            )
            error.add_note(f"The fork is still attached ({failure.strerror}): run `{remedy}`")

    def _keep(self, error: BaseException) -> None:
        if self._volume:
            self._volume.__exit__(None, error, None)
        words = ["fusefs", "push", self._image, *["--merge"] * self._merge]
        words += [] if self._branch is None else [f"--branch={self._branch}"]
        told = f"the work is kept in a fork, for `{shlex.join(words)}`"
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
