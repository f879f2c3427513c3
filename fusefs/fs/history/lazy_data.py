"""Bringing in the host's data that a lazy tree's changes lack, and finding stale copies."""

import errno
import os
import stat
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager, suppress

from fusefs.fs.file_system import FileSystem
from fusefs.fs.lazy import storing
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree import repositories
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes, frozen
from fusefs.fs.tree.walk import Walk
from fusefs.host.live_folder import LiveFolder, join
from fusefs.jobs import Steps, paced
from fusefs.storage.errors import ImageError, is_no_space

Work = Generator[None, None, None]
_READ_BYTES = 64 << 10
_HELD_BYTES = 16 << 20
_NAME_BYTES = 16 << 10


def complete(
    fs: FileSystem, overlay: Overlay, tops: Collection[bytes], *, deleted: bool
) -> Steps[list[bytes]]:
    """Bring in the data of what was changed or moved, and with `deleted` of what has gone.

    Returns the base's paths whose data the host no longer has, or does not give.
    """
    tree, base, lacking = overlay.tree, overlay.base, set[int]()
    for number in (yield from paced(_changed_hollows(fs, overlay, tops))):
        origin, inode = base.find(number), tree.find(number)
        is_shown = bool(inode and inode.nlink and inode.is_hollow)
        if origin and inode and origin.is_directory:
            if is_shown and (origin.parent, origin.name) != (inode.parent, inode.name):
                yield from paced(_bring_in_all(overlay, number, lacking), 8)
        elif origin and not origin.is_directory and (is_shown or deleted):
            seen = origin.size, origin.mtime_ns, origin.ctime_ns, origin.rdev
            yield from _fill(overlay, number, lacking)
            origin = base.find(number)
            if origin and _was_edited(overlay, origin, *seen[:2]):
                # The host edited it after the tree renamed it, say. The base must not hide that.
                storing.drop_data([base], number)
                base.charge(0, origin)
                origin.size, origin.mtime_ns, origin.ctime_ns, origin.rdev = seen
                lacking.add(number)
    locator = Locator(base)
    return sorted(path for number in lacking for path in locator.paths(number))


def _was_edited(overlay: Overlay, origin: Inode, size: int, mtime_ns: int) -> bool:
    """Git touches files that are named after their contents, to show that they are in use."""
    if origin.size != size or origin.mtime_ns == mtime_ns:
        return origin.size != size
    path = overlay.path_of(origin)
    return not (repositories.is_shared_index(path) or repositories.is_object(path))


def hold_moved(fs: FileSystem, overlay: Overlay) -> Steps[list[bytes]]:
    """Copy in what was only moved or linked, if that is cheap, so that it outlives its original.

    Returns the host's paths of the rest.
    """
    small, large, left_bytes = [], [], _HELD_BYTES
    for number in (yield from paced(_changed_hollows(fs, overlay, [b""]))):
        origin, inode = overlay.base.find(number), overlay.tree.find(number)
        if not (origin and inode and inode.nlink and inode.is_hollow):
            continue
        is_linked = inode.nlink > origin.nlink and not inode.is_directory
        if is_linked or (origin.parent, origin.name) != (inode.parent, inode.name):
            path = overlay.path_of(origin)
            size_bytes = yield from paced(_weigh(overlay.host, path, left_bytes))
            if size_bytes > left_bytes:
                large.append(path)
            else:
                small.append(path)
                left_bytes -= size_bytes
    if small:
        yield from complete(fs, overlay, small, deleted=False)
    return sorted(large)


def _weigh(host: LiveFolder, top: bytes, most_bytes: int) -> Generator[None, None, int]:
    """It stops once it is past the most. Each name counts for the time that it takes."""
    waiting, size_bytes = [top], 0
    while waiting and size_bytes + _NAME_BYTES * len(waiting) <= most_bytes:
        size_bytes += _NAME_BYTES
        with suppress(OSError):
            status = host.status(path := waiting.pop())
            if status and stat.S_ISDIR(status.st_mode):
                waiting += (join(path, name) for name in host.names(path))
            elif status:
                size_bytes += status.st_size
        yield
    return size_bytes + _NAME_BYTES * len(waiting)


def stale(fs: FileSystem, overlay: Overlay) -> Generator[None, None, list[bytes]]:
    """The files that were copied in from live folders, and whose data the host has changed."""
    found = []
    with frozen(fs, overlay.base) as base:
        view = ImageTree(base)
        walk = Walk(view, view.top())
        for inode in walk if view.top().is_hollow else ():
            if not inode.is_hollow:
                walk.skip()
                is_file = stat.S_ISREG(inode.mode)
                if is_file and not (yield from _is_on_host(view, inode, overlay.host, walk.path)):
                    found.append(walk.path)
            yield
    return found


def _is_on_host(
    view: ImageTree, inode: Inode, host: LiveFolder, path: bytes
) -> Generator[None, None, bool]:
    """A keep and an update move times, so another time proves nothing."""
    try:
        file, status = host.open(path)
    except OSError:
        return False
    try:
        if status.st_size != inode.size:
            return False
        for offset in range(0, inode.size * (status.st_mtime_ns != inode.mtime_ns), _READ_BYTES):
            size_bytes = min(_READ_BYTES, inode.size - offset)
            if os.pread(file, size_bytes, offset) != view.read(inode, offset, size_bytes):
                return False
            yield
    finally:
        os.close(file)
    return True


def _changed_hollows(
    fs: FileSystem, overlay: Overlay, tops: Collection[bytes]
) -> Generator[None, None, list[int]]:
    found, starts = [], tuple(top + b"/" if top else b"" for top in tops)
    overlay.host.status(b"")  # It fails if the whole folder is gone.
    with frozen(fs, overlay.base) as base, frozen(fs, overlay.tree) as tree:
        locators = Locator(base), Locator(tree)
        for number, differences in differing_inodes(base.stored, tree.stored):
            if (origin := base.find(number)) and origin.is_hollow:
                own = [path + b"/" for it in locators for path in it.paths(number)]
                is_above = origin.is_directory and any(it.startswith(tuple(own)) for it in starts)
                if is_above or any(path.startswith(starts) for path in own):
                    found.append(number)
            yield from (None for _ in differences)
    return found


def _bring_in_all(overlay: Overlay, top: int, lacking: set[int]) -> Work:
    waiting = [top]
    while waiting:
        number, names = waiting.pop(), list[bytes]()
        with _noting(number, lacking):
            folder = overlay.inode(number)
            if folder.is_hollow and not overlay.host.status(overlay.path_of(folder)):
                lacking.add(number)
            names = overlay.names(folder)
        for name in names:
            with _noting(number, lacking):
                inode = overlay.take(overlay.inode(number), name)
                if inode and inode.is_directory:
                    waiting.append(inode.number)
                elif inode and inode.is_hollow:
                    yield from _fill(overlay, inode.number, lacking)
            yield


def _fill(overlay: Overlay, number: int, lacking: set[int]) -> Work:
    with _noting(number, lacking):
        try:
            while not overlay.fill(number):
                yield
        finally:
            overlay.give_up(number)
    yield


@contextmanager
def _noting(number: int, lacking: set[int]) -> Iterator[None]:
    """Note what the host does not give. A failure of the image goes on up."""
    try:
        yield
    except OSError as error:
        if isinstance(error, ImageError) or is_no_space(error):
            raise
        if error.errno not in (errno.ESTALE, errno.EACCES, errno.EPERM, errno.EBUSY):
            raise
        lacking.add(number)
