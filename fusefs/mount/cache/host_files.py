"""The open files of lazy trees, which are read from the host until they are written."""

import errno
import os
import signal
import time

from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.lazy.sightings import stamp_of
from fusefs.fs.records.inode import Inode
from fusefs.host import proc
from fusefs.mount.cache.notices import Notices
from fusefs.mount.cache.status import HOST_SECONDS

_TICK_NS = 20_000_000  # A file changed so lately can change again and keep its times.
_ENDING = sum(1 << number - 1 for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM))


class NotYet(Exception):
    """A step of the request's work is done. Ask again once others have had their turn."""


class HostFiles:
    def __init__(self, notices: Notices) -> None:
        self.can_put_off = False
        self.descriptors: dict[int, int] = {}  # By handle.
        self._notices = notices

    def for_writing(self, overlay: Overlay, inode: Inode, is_emptied: bool, pid: int) -> Inode:
        """The stored inode, with its data."""
        inode = overlay.own(inode)
        if inode.is_hollow and not inode.is_directory:
            if not overlay.tree.writable:
                raise OSError(errno.EROFS, "the tree cannot change")
            if is_emptied:
                overlay.empty(inode)
            while inode.is_hollow and not overlay.fill(inode.number):
                if _is_told_to_end(pid):
                    overlay.give_up(inode.number)
                    raise OSError(errno.EINTR, "its caller is ending")
                if self.can_put_off:
                    raise NotYet
        return inode

    def check_size(self, overlay: Overlay, inode: Inode, node: int, flags: int) -> None:
        """The kernel appends at the size that it knows. Given ESTALE, it asks and tries again."""
        sighting = overlay.sightings.by_number.get(inode.number)
        if sighting and sighting.told_size is not None and not inode.is_hollow:
            told_size, sighting.told_size = sighting.told_size, None
            self._notices.drop_attributes(node)
            if told_size != inode.size and flags & (os.O_APPEND | os.O_TRUNC) == os.O_APPEND:
                raise OSError(errno.ESTALE, "the host has changed the file")

    def open(self, overlay: Overlay, inode: Inode, node: int) -> tuple[int | None, bool]:
        """The host's descriptor if the data is there, and whether the kernel's pages must go."""
        sighting = overlay.sightings.by_number.get(inode.number)
        if not inode.is_hollow:
            if sighting and sighting.cached:
                sighting.cached = None
                return None, True
            return None, False
        file, status = overlay.open(inode)
        stamp = stamp_of(status)
        is_other = not sighting or sighting.cached not in (None, stamp)
        if is_other or (sighting and sighting.told_size != status.st_size):
            self._notices.drop_attributes(node)
        if sighting:
            sighting.cached = stamp if time.time_ns() - status.st_ctime_ns > _TICK_NS else True
        return file, is_other

    def descriptor(self, overlay: Overlay, inode: Inode, handle: int) -> int:
        """A rollback may have made an open file the host's again."""
        if handle not in self.descriptors:
            self.descriptors[handle] = overlay.open(inode)[0]
        return self.descriptors[handle]

    def close(self, handle: int) -> None:
        if (file := self.descriptors.pop(handle, None)) is not None:
            os.close(file)


def may_keep_listing(overlay: Overlay, folder: Inode) -> bool:
    """Ask at each open. A listing brings its files' attributes too, so it is kept only as long."""
    sighting = overlay.sightings.by_number.get(folder.number)
    if not (folder.is_hollow and sighting):
        return not folder.is_hollow
    now = time.monotonic()
    if isinstance(sighting.cached, float) and now < sighting.cached:
        return True
    sighting.cached = now + HOST_SECONDS
    return False


def _is_told_to_end(pid: int) -> bool:
    lines = proc.read(f"{pid}/status").splitlines()
    pending = (line.split()[1] for line in lines if line.startswith((b"SigPnd:", b"ShdPnd:")))
    return any(int(mask, 16) & _ENDING for mask in pending)
