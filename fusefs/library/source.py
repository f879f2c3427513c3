"""Source: where a volume's image lies, and all that it takes to open it again in any process."""

import errno
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fusefs.fs.file_system import FileSystem
from fusefs.library.commit_timer import wait_for_commits
from fusefs.library.custom_pages import CustomPages
from fusefs.passphrase import VARIABLE, PassphraseSource
from fusefs.storage import PageIO
from fusefs.storage.errors import ImageBusyError, ImageError, PassphraseError
from fusefs.storage.location import for_many_readers, is_remote, open_page_io


@dataclass(frozen=True)
class Source:
    name: str  # As the user gave it, less a URL's secrets.
    # A path that holds in any working directory, a URL, or the pages.
    place: str | CustomPages = field(repr=False)
    uuid: bytes
    cache_bytes: int
    passphrase: str | None = field(repr=False)  # None also if the environment gave it.
    state: Any  # Which of the image's states was found.
    token: bytes  # The same in all copies of one volume.
    origin: str | None = None  # Where a fork's was said to be.
    wait: float = 0
    cache_dir: str | None = None

    def __post_init__(self) -> None:
        if self.passphrase is not None:
            from multiprocessing.reduction import ForkingPickler

            ForkingPickler.register(Source, _reduce_with_passphrase)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may end on a disk. Only those that `multiprocessing` sends hold a passphrase."""
        if self.passphrase not in (None, os.environ.get(VARIABLE)):
            raise TypeError(
                "pickling would give the image's passphrase away: "
                f"set {VARIABLE} in both processes, or open the image in the other one"
            )
        return _reduce_with_passphrase(replace(self, passphrase=None))

    def reopen(self, *, writable: bool) -> FileSystem:
        if isinstance(self.place, CustomPages):
            io: PageIO = self.place
        elif self.state and not writable:
            io = open_page_io(self.place, writable=False, state=self.state, wait=self.wait)
        else:
            io = open_io(self.place, writable=writable, wait=self.wait)
        io = with_cache(io, self.cache_dir)
        fs = open_existing(io, self.passphrase, self.cache_bytes, self.origin, self.cache_dir)
        if fs.store.header.uuid != self.uuid:
            fs.close()
            raise ImageError("another image has taken its place: open that anew", errno.ESTALE)
        return fs


def _reduce_with_passphrase(source: Source) -> tuple[Any, ...]:
    return Source, tuple(vars(source).values())


def open_io(location: str, *, writable: bool, create: bool = False, wait: float = 0) -> PageIO:
    try:
        if not wait:
            return open_page_io(location, writable=writable, create=create)
    except ImageBusyError:
        wait_for_commits()
        if is_remote(location):
            raise
    # This waits for a daemon that is closing, and says where any other has the image mounted.
    from fusefs.control.images import opening

    return opening.open_io(location, writable=writable, create=create, wait=wait)


def with_cache(io: PageIO, cache_dir: str | None) -> PageIO:
    """A file is read in place, through the host's own cache."""
    return for_many_readers(io, cache_dir=cache_dir) if io.is_remote else io


def passphrase_source(passphrase: str | None) -> Callable[[], str] | None:
    if passphrase is not None:
        return partial(str, passphrase)
    return PassphraseSource() if os.environ.get(VARIABLE) else None


def open_existing(
    io: PageIO,
    passphrase: str | None,
    cache_bytes: int,
    origin: str | None = None,
    cache_dir: str | None = None,
) -> FileSystem:
    source = passphrase_source(passphrase)
    fs = FileSystem.open(io, passphrase=source, cache_bytes=cache_bytes, origin=origin)
    if passphrase is not None and not fs.store.header.encrypted:
        fs.close()
        raise PassphraseError("the image is not encrypted: open it without a passphrase")
    if fs.origin and cache_dir:
        fs.origin.adapt(partial(with_cache, cache_dir=cache_dir))
    return fs
