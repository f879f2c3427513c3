"""Filling the cache on disk. A thread does it, with the image opened anew, so a mount goes on."""

import errno
import os
import threading
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.browse import find_tree
from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Pause, Steps

if TYPE_CHECKING:
    from fusefs.storage import FillingCache

_PAUSE = Pause(0.05)


class Warmed(TypedDict):
    cache_dir: bytes
    cached_bytes: int


@command(Access.READ)
def warm(
    context: Context,
    path: bytes,
    from_mount_point: bool,
    cache_dir: bytes | None,
    cache_dir_bytes: int | None,
) -> Steps[Warmed]:
    from fusefs.fs.warming import Warming
    from fusefs.storage.location import reader_through

    fs = context.fs
    if fs.origin:
        remedy = "warm its origin into the same cache, or run `fusefs fork fill`"
        raise OSError(errno.ENOTSUP, f"it is a fork, and most of it lies elsewhere: {remedy}")
    disk = _cache_of(context, cache_dir, cache_dir_bytes)
    tree, inner = find_tree(context, path, from_mount_point)
    if fs.writable and fs.store.io.is_remote:
        fs.checkpoint()
    filler = Warming(reader_through(fs.store.io, disk), disk)
    threading.Thread(target=filler.run, args=(fs, tree, inner, path), daemon=True).start()
    try:
        while not filler.outcome.done():
            yield filler.progress
            yield _PAUSE
    finally:
        filler.is_wanted = False
    filler.outcome.result()
    return {"cache_dir": os.fsencode(disk.folder), "cached_bytes": disk.wanted_bytes}


def _cache_of(context: Context, folder: bytes | None, limit_bytes: int | None) -> "FillingCache":
    """A daemon writes only to the folder that it was mounted with."""
    from fusefs.storage import FillingCache

    io, given = context.fs.store.io, None if folder is None else os.fsdecode(folder)
    own = io._as_slow and io._as_slow.chunks.disk
    if own and given in (None, own.folder):
        disk = FillingCache(own.folder, limit_bytes or own.limit_bytes)
    elif own:
        cause = f"it is mounted with cache_dir={own.folder}"
        raise OSError(errno.EINVAL, f"{cause}: leave out --cache-dir, or unmount it first")
    elif context.mount.is_mounted:
        remedy = "unmount it first" if given else "mount it again with -o cache_dir=DIR"
        raise OSError(errno.EINVAL, f"it is mounted with no cache on disk: {remedy}")
    elif given:
        disk = FillingCache(given, limit_bytes)
    else:
        raise OSError(errno.EINVAL, "it is not mounted, so say which cache: add --cache-dir DIR")
    disk.prepare()
    return disk
