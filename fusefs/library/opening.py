"""`fusefs.open`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from fusefs import origins
from fusefs.file_kinds import explain_foreign
from fusefs.fs import file_system as core
from fusefs.library import workers
from fusefs.library.custom_pages import CustomPages
from fusefs.library.session import Session
from fusefs.library.source import Source, open_existing, open_io, with_cache
from fusefs.library.volume import Volume, to_bytes
from fusefs.passphrase import VARIABLE
from fusefs.storage import PageIO, Settings
from fusefs.storage.limits import PAGE_SIZE
from fusefs.storage.location import Undo, is_empty, is_remote, plan_undo, shown, state_of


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
    origin: str | os.PathLike[str] | None = None,
    wait: float = 0,
    cache_dir: str | os.PathLike[str] | None = None,
) -> Volume:
    """Open a file, a device, s3://bucket/prefix, https://... or a PageIO.

    An image has one writer, and each reader sees what was committed when it opened. A busy one is
    queued for, up to `wait` seconds. `cache_dir` keeps what is fetched from afar on a local disk.

    `create` makes a missing or empty image, with `size` as its cap, `compress` and `dedup`, and
    encrypted if there is a `passphrase`. An image that exists keeps its own settings, with a
    warning if others were asked for. `origin` says where a fork's origin is now.
    """
    location = f"<{type(image).__name__}>" if isinstance(image, PageIO) else os.fsdecode(image)
    name = shown(location)
    is_file = not (isinstance(image, PageIO) or is_remote(location))
    if create and readonly:
        raise ValueError("an image cannot be created read-only")
    if passphrase is not None and not (isinstance(passphrase, str) and passphrase):
        raise ValueError("a passphrase must be text of at least one character")
    if compress not in (True, False) or dedup not in (True, False):
        raise ValueError("compress and dedup must each be True or False")
    if isinstance(wait, bool) or not (isinstance(wait, int | float) and wait >= 0):
        raise ValueError("wait must be a number of seconds, from 0 up")
    folder = None if cache_dir is None else os.path.realpath(os.path.expanduser(cache_dir))
    max_bytes, cache_bytes = None if size is None else to_bytes(size), to_bytes(cache)
    origin = None if origin is None else origins.absolute(os.fsdecode(origin))
    is_new_file = create and is_file and not os.path.lexists(location)
    try:
        with workers.delaying_forks(), ExitStack() as on_failure:
            io: PageIO
            place: str | CustomPages
            if isinstance(image, PageIO):
                place = io = CustomPages(image, writable=not readonly)
            else:
                place = os.path.realpath(location) if is_file else location
                io = open_io(location, writable=not readonly, create=create, wait=wait)
                io = with_cache(io, folder)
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
                fs = open_existing(io, passphrase, cache_bytes, origin, folder)
            if folder and not (io.is_remote or fs.origin):
                warnings.warn(
                    f"{name}: `cache_dir` is ignored, since it is read in place", stacklevel=2
                )
            if origin and not fs.origin:
                warnings.warn(f"{name}: {origins.UNUSED}", stacklevel=2)
            for message in _ignored_options(fs, max_bytes, compress, dedup):
                warnings.warn(f"{name}: {message}", stacklevel=2)
            uuid, state = fs.store.header.uuid, state_of(location, io)
            source = Source(
                name,
                place,
                uuid,
                cache_bytes,
                passphrase,
                state,
                os.urandom(16),
                origin,
                wait,
                folder,
            )
            session = Session(source, fs)
            on_failure.pop_all()
    except OSError as error:
        error.filename = name
        explain_foreign(error)
        raise
    return Volume(session)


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
