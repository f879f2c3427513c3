"""`fusefs.open`."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial

from fusefs.file_kinds import explain_foreign
from fusefs.fs import file_system as core
from fusefs.library.commit_timer import wait_for_commits
from fusefs.library.custom_pages import CustomPages
from fusefs.library.session import Session
from fusefs.library.volume import Volume, to_bytes
from fusefs.passphrase import VARIABLE, PassphraseSource
from fusefs.storage import PageIO, Settings
from fusefs.storage.errors import ImageBusyError, PassphraseError
from fusefs.storage.limits import PAGE_SIZE
from fusefs.storage.location import Undo, is_empty, is_remote, open_page_io, plan_undo


def open(
    image: str | os.PathLike[str] | PageIO,
    *,
    create: bool = False,
    readonly: bool = False,
    passphrase: str | None = None,
    size: int | str | None = None,
    compress: bool = True,
    dedup: bool = False,
    cache: int | str = core.DEFAULT_CACHE_BYTES,
) -> Volume:
    """Open a file, a device, s3://bucket/prefix or a PageIO, for one writer or many readers.

    `create` makes a missing or empty image, with `size` as its cap, `compress` and `dedup`, and
    encrypted if there is a `passphrase`. An image that exists keeps its own settings, with a
    warning if others were asked for.
    """
    location = f"<{type(image).__name__}>" if isinstance(image, PageIO) else os.fsdecode(image)
    is_file = not (isinstance(image, PageIO) or is_remote(location))
    if create and readonly:
        raise ValueError("an image cannot be created read-only")
    if passphrase is not None and not (isinstance(passphrase, str) and passphrase):
        raise ValueError("a passphrase must be text of at least one character")
    if compress not in (True, False) or dedup not in (True, False):
        raise ValueError("compress and dedup must each be True or False")
    max_bytes, cache_bytes = None if size is None else to_bytes(size), to_bytes(cache)
    is_new_file = create and is_file and not os.path.lexists(location)
    try:
        with ExitStack() as on_failure:
            io: PageIO
            if isinstance(image, PageIO):
                io = CustomPages(image, writable=not readonly)
            else:
                io = _open_io(location, writable=not readonly, create=create)
            on_failure.callback(io.close)
            if create and (is_empty(location, io) if is_file else not io.page_count()):
                undo = (
                    _empty
                    if isinstance(image, PageIO)
                    else plan_undo(location, io, is_new_file=is_new_file)
                )
                on_failure.callback(_quietly, undo, io)
                settings = Settings(compress=compress, dedup=dedup)
                fs = core.FileSystem.create(
                    io,
                    settings,
                    passphrase=passphrase,
                    max_bytes=max_bytes,
                    cache_bytes=cache_bytes,
                )
            else:
                fs = _open_existing(io, passphrase, cache_bytes)
            for message in _ignored_options(fs, max_bytes, compress, dedup):
                warnings.warn(f"{location}: {message}", stacklevel=2)
            on_failure.pop_all()
    except OSError as error:
        error.filename = location
        explain_foreign(error)
        raise
    return Volume(Session(fs, location, is_file=is_file))


def _empty(io: PageIO) -> None:
    io.resize(0)


def _quietly(undo: Undo, io: PageIO) -> None:
    with suppress(OSError):  # The first failure is the one to report.
        undo(io)


def _ignored_options(
    fs: core.FileSystem, max_bytes: int | None, compress: bool, dedup: bool
) -> Iterator[str]:
    header = fs.store.header
    if os.environ.get(VARIABLE) and not header.encrypted:
        yield (
            f"{VARIABLE} is set, but the image is not encrypted: "
            "only `passphrase=` encrypts, and only a new image"
        )
    if (
        max_bytes is not None
        and max_bytes - max_bytes % PAGE_SIZE != fs.store.space.usage().max_bytes
    ):
        yield "`size` is ignored, since the image exists: call `resize`"
    if not compress and fs.store.storing.level:
        yield "`compress=False` is ignored, since the image exists and compresses"
    if dedup and not fs.store.storing.dedup:
        yield "`dedup=True` is ignored, since the image exists and has it off"


def _open_io(location: str, *, writable: bool, create: bool) -> PageIO:
    try:
        return open_page_io(location, writable=writable, create=create)
    except ImageBusyError:
        wait_for_commits()
        if is_remote(location):
            raise
    # This waits for a daemon that is closing, and says where any other has the image mounted.
    from fusefs.control.images import open_io

    return open_io(location, writable=writable, create=create)


def _open_existing(io: PageIO, passphrase: str | None, cache_bytes: int) -> core.FileSystem:
    source: Callable[[], str] | None = None
    if passphrase is not None:
        source = partial(str, passphrase)
    elif os.environ.get(VARIABLE):
        source = PassphraseSource()
    fs = core.FileSystem.open(io, passphrase=source, cache_bytes=cache_bytes)
    if passphrase is not None and not fs.store.header.encrypted:
        fs.close()
        raise PassphraseError("the image is not encrypted: open it without a passphrase")
    return fs
