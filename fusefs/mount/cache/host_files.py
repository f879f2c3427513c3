"""The open files of lazy trees, which are read from the host until they are written."""

import errno
import os
import signal
import time
from collections.abc import Callable

from fusefs.fs.lazy.overlay import SMALL_BYTES, Overlay
from fusefs.fs.lazy.sightings import Stamp, stamp_of, stored_stamp
from fusefs.fs.posix import content
from fusefs.fs.records.inode import Inode, wait_past
from fusefs.host import proc
from fusefs.host.folder import tick_ns
from fusefs.mount.cache.notices import Notices
from fusefs.mount.cache.status import HOST_SECONDS

# What the kernel may hold of a file, where no stamp of the host's says it.
_STORED = "stored"
_UNSETTLED = "unsettled"  # It had changed so lately that it can change again and keep its times.
_ENDING = sum(1 << number - 1 for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM))


class NotYet(Exception):
    """A step of the request's work is done. Ask again once others have had their turn."""


class HostFiles:
    def __init__(self, notices: Notices) -> None:
        self.can_put_off = False
        self.caller_pid: Callable[[], int] = lambda: 0
        self.descriptors: dict[int, int] = {}  # By handle.
        self.unwritten: set[int] = set()
        """The nodes that were copied in to be written, and are given back if they are not."""
        self._opened_as: dict[int, Stamp] = {}  # By handle, for those that may write later.
        self._notices = notices

    def for_opening(self, overlay: Overlay, inode: Inode, node: int, flags: int) -> Inode:
        """A large file that is opened for reading too is copied only by its first write."""
        mode = flags & (os.O_ACCMODE | os.O_TRUNC | os.O_APPEND)
        if not inode.is_hollow or (mode == os.O_RDWR and inode.size > SMALL_BYTES):
            return inode
        if flags & os.O_TRUNC:
            return self.for_writing(overlay, inode, True)
        if not overlay.is_stored(inode):  # An open that was put off finds it stored.
            inode = overlay.own(inode)
            if wait_past(inode.ctime_ns):
                self.unwritten.add(node)
        inode = self.for_writing(overlay, inode, False)
        if node in self.unwritten and not wait_past(inode.ctime_ns):  # The copy may be newer.
            self.unwritten.remove(node)
        return inode

    def for_handle(self, overlay: Overlay, inode: Inode, handle: int) -> Inode:
        """What it has read of a large file must not be mixed with a later version of the host's."""
        if inode.is_hollow:
            inode = self.for_writing(overlay, inode, False)
        if database := overlay.database_behind(inode):  # A log fits only the state that it has now.
            self.for_writing(overlay, database, False)
        if handle in self._opened_as:
            origin = overlay.base.find(inode.number)
            if origin and stored_stamp(origin)[:3] != self._opened_as[handle][:3]:
                raise OSError(errno.ESTALE, "the host has changed the file since it was opened")
            del self._opened_as[handle]
        return inode

    def for_writing(self, overlay: Overlay, inode: Inode, is_emptied: bool) -> Inode:
        """The stored inode, with its data."""
        if not overlay.tree.writable:
            raise OSError(errno.EROFS, "the tree cannot change")
        inode = overlay.own(inode)
        if inode.is_hollow and not inode.is_directory:
            if is_emptied:
                overlay.empty(inode)
            while inode.is_hollow and not overlay.fill(inode.number):
                if _is_told_to_end(self.caller_pid()):
                    overlay.give_up(inode.number)
                    raise OSError(errno.EINTR, "its caller is ending")
                if self.can_put_off:
                    raise NotYet
            if inode.is_hollow:
                raise content.not_stored()
        return inode

    def check_size(self, overlay: Overlay, inode: Inode, node: int, flags: int) -> None:
        """The kernel appends at the size that it knows. Given ESTALE, it asks and tries again."""
        sighting = overlay.sightings.by_number.get(inode.number)
        if sighting and sighting.told_size is not None and not inode.is_hollow:
            told_size, sighting.told_size = sighting.told_size, None
            self._notices.drop_attributes(node)
            if told_size != inode.size and flags & (os.O_APPEND | os.O_TRUNC) == os.O_APPEND:
                raise OSError(errno.ESTALE, "the host has changed the file")

    def open(self, overlay: Overlay, inode: Inode, node: int, handle: int, flags: int) -> bool:
        """Says whether the kernel's pages must go."""
        sighting = overlay.sightings.by_number.get(inode.number)
        if not inode.is_hollow:
            if not sighting:
                return False
            was, sighting.cached = sighting.cached, _STORED
            return was not in (None, _STORED)
        self.descriptors[handle], status = overlay.open(inode)
        stamp = stamp_of(status)
        if flags & os.O_ACCMODE:
            self._opened_as[handle] = stamp
        is_other = not sighting or sighting.cached not in (None, stamp)
        if is_other or (sighting and sighting.told_size != status.st_size):
            self._notices.drop_attributes(node)
        if sighting:
            is_settled = time.time_ns() - status.st_ctime_ns > tick_ns(status.st_ctime_ns)
            sighting.cached = stamp if is_settled else _UNSETTLED
        return is_other

    def descriptor(self, overlay: Overlay, inode: Inode, handle: int) -> int:
        """A rollback may have made an open file the host's again."""
        if handle not in self.descriptors:
            self.descriptors[handle] = overlay.open(inode)[0]
        return self.descriptors[handle]

    def close(self, handle: int) -> None:
        self._opened_as.pop(handle, None)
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
    pending = [line.split()[1] for line in lines if line.startswith((b"SigPnd:", b"ShdPnd:"))]
    return any(int(mask, 16) & _ENDING for mask in pending)
