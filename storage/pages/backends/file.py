"""An image in a file or on a block device."""

import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from fusefs.host import mount_table, portable, range_locks, this_process
from fusefs.host.locks import Lock, Reach, reach_at
from fusefs.host.paths import sync_name
from fusefs.storage.errors import (
    UPGRADE_FOR_READERS,
    ImageBusyError,
    ImageError,
    ImageGoneError,
    no_space,
)
from fusefs.storage.pages.backends.bulk import Bulk, write_all
from fusefs.storage.pages.backends.claim import Claim
from fusefs.storage.pages.layout import HEADER_PAGES, SECTOR_BYTES, SUPERBLOCK_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, PageIO
from fusefs.storage.pages.published import PublishedPageIO
from fusefs.storage.pages.sharing import WRITER, FileState, Sharing
from fusefs.storage.pages.syncs import AsidePageIO

_UNKNOWN_FREE_BYTES = 1 << 40
_ZERO_RUN_PAGES = 256
_START_PAGES = 3
_FIRST_SUPERBLOCKS = tuple(first for first, _ in SUPERBLOCK_PAGES)
_HIDDEN_NAME = re.compile(r"/\.(nfs|fuse_hidden)[0-9a-f]{8,}$")


_BUSY = "the image is mounted or open in another program: unmount or close it first"


class FilePageIO(AsidePageIO, PublishedPageIO):
    """A PageIO over a file or block device, locked for one writer or any number of readers.

    It can have both at once if it is a file on a local disk, and `may_share` says that the image in
    it keeps older versions out. The locks are on the inode, so they hold by whatever path the image
    is reached.
    """

    _shared: Sharing | None = None

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        writable: bool = True,
        create: bool = False,
        may_share: Callable[[PageIO], bool] | None = None,
        real_path: str | None = None,
    ) -> None:
        """Given its `real_path`, it stays out of any mount that has come to cover that."""
        self.writable, self._pid = writable, os.getpid()
        self._claim: Claim | None = None
        self._fd = _open(path, writable, create)
        self._bulk = Bulk(self._fd)
        status = os.fstat(self._fd)
        is_covered = real_path is not None and _is_covered(real_path, status)
        real_path = real_path or os.path.realpath(path)
        self._real_path, self._stamp = real_path, _stamp_of(status)
        self._watched: list[tuple[int, bytes]] = []  # Places, and what they held at `suspend`.
        self._lock = Lock(self._fd, os.path.join(os.path.dirname(real_path), str(status.st_ino)))
        try:
            self._is_device = stat.S_ISBLK(status.st_mode)
            self._had_name = not self._is_device and status.st_nlink > 0
            if not (self._is_device or stat.S_ISREG(status.st_mode)):
                raise ImageError("not a file or block device: give the path of an image")
            os.set_blocking(self._fd, True)
            self._take_locks(may_share)
            if self._had_name and not is_covered:
                self._claim = Claim(real_path, self._lock, writable=writable)
            self._least_pages = self.page_count()
            self._start = self._read_start(0) if writable else b""
            if create:
                sync_name(real_path)
        except BaseException:
            self.close()
            raise

    def _take_locks(self, may_share: Callable[[PageIO], bool] | None) -> None:
        """Those who share hold flock together, and a range lock keeps them to one writer."""
        fd, writable = self._fd, self.writable
        has_ranges = not self._is_device and range_locks.are_supported(fd)
        is_local = has_ranges and reach_at(fd, self._real_path) is Reach.NO_OTHERS
        is_open = is_local and may_share is not None and may_share(self)
        busy = _BUSY + (UPGRADE_FOR_READERS if is_local and may_share and not is_open else "")
        if is_local and writable and not range_locks.take(fd, WRITER, shared=False):
            raise ImageBusyError(busy)
        self._take_flock(busy, shared=is_open or not writable)
        if is_open and not (self._lock.has_flock and may_share and may_share(self)):
            is_open = False  # It was made anew before we had the lock.
            self._take_flock(busy, shared=not writable)
        if is_open or (is_local and writable and may_share and self._lock.has_flock):
            self._shared = Sharing(fd)
        elif has_ranges and not writable and not self._shut_writers_out():
            raise ImageBusyError(busy)

    def _shut_writers_out(self) -> bool:
        """Those that flock lets by. A host that refuses such locks has none."""
        try:
            return range_locks.take(self._fd, WRITER)
        except OSError:
            return True

    def _take_flock(self, busy: str, *, shared: bool) -> None:
        self._lock.unmark()
        try:
            is_free = self._lock.take(shared=shared)
        except OSError:
            if self._lock.has_flock or (self.writable and self._had_name):
                raise
            return  # There is no flock, and no place for a mark. A reader harms nobody.
        if not is_free:
            raise ImageBusyError(busy)

    @property
    def _sharing(self) -> Sharing | None:
        return self._shared

    @property
    def state(self) -> FileState | None:
        """What a reader beside a writer sees, once a store has been opened on it."""
        return self._shared.state if self._shared else None

    def later(self) -> "FilePageIO | None":
        if self._had_name and not self._has_name():
            raise ImageGoneError("mount it again")
        return None if not self._shared or self._shared.is_newest() else self._sibling()

    def twin(self) -> "FilePageIO":
        twin = self._sibling()
        assert twin._shared and self.state
        twin._shared.adopt(self.state)
        return twin

    def _sibling(self) -> "FilePageIO":
        """A daemon may be mounted over its image's folder, and would wait there for itself."""
        link = this_process.path_of(self._fd)
        return FilePageIO(
            link, writable=False, may_share=lambda _: True, real_path=os.readlink(link)
        )

    @property
    def descriptor(self) -> int:
        """For reading only, and only a range that `finish_writes` has been called for."""
        return self._fd

    @property
    def is_on_network(self) -> bool:
        return self._claim is not None and self._claim.is_on_network

    def finish_writes(self, start: int, end: int) -> None:
        """Return once the file itself holds all that was written to this range of bytes."""
        self._bulk.finish_writes(start, end)

    def page_count(self) -> int:
        if self._shared and self._shared.state:
            return self._shared.state.page_count
        return os.lseek(self._fd, 0, os.SEEK_END) // PAGE_SIZE

    def capacity_pages(self) -> int:
        if self._is_device:
            return self.page_count()
        host = os.fstatvfs(self._fd)
        # A host that reports no size, such as ramfs, refuses only when it is asked for space.
        free_bytes = host.f_bavail * host.f_frsize if host.f_blocks else _UNKNOWN_FREE_BYTES
        return (os.fstat(self._fd).st_blocks * 512 + free_bytes) // PAGE_SIZE

    def read(self, page: int, count: int) -> Buffer:
        start, size_bytes = page * PAGE_SIZE, count * PAGE_SIZE
        if self._shared and (state := self._shared.state) and page in state.pages:
            return b"".join(
                state.pages[each].ljust(PAGE_SIZE, b"\0")
                if each in state.pages
                else self.read(each, 1)
                for each in range(page, min(page + count, state.page_count))
            )
        self._bulk.finish_writes(start, start + size_bytes)
        data = os.pread(self._fd, size_bytes, start)
        if len(data) < size_bytes:
            data += portable.read_range(self._fd, start + len(data), size_bytes - len(data))
        return data

    def write(self, page: int, data: Buffer) -> None:
        self._write_pieces(page, [bytes(data)], len(data))

    def _write_pieces(self, page: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        self._check_ours()
        if page >= _START_PAGES:
            self._bulk.write(page * PAGE_SIZE, pieces, size_bytes)
            return
        try:
            self._bulk.finish_writes()
            write_all(self._fd, b"".join(pieces), page * PAGE_SIZE)
        finally:
            self._start = self._read_start(0)

    def begin_sync(self) -> Callable[[], None]:
        self._bulk.prepare_sync()
        return partial(portable.sync_data, self._fd)

    def resize(self, page_count: int) -> None:
        if not self._is_device:
            self._check_ours()
            if self._shared and not page_count:
                self._take_flock(_BUSY, shared=False)  # No reader's pages would stay.
            self._bulk.finish_writes(page_count * PAGE_SIZE)
            os.ftruncate(self._fd, page_count * PAGE_SIZE)
            self._least_pages, self._start = page_count, self._read_start(0)
            if not page_count:
                self._make_private()
        elif page_count > self.page_count():
            raise no_space()

    def reserve(self, page: int, count: int) -> None:
        if self._is_device or self._fallocate(0, page, count):
            return
        for start in range(page, page + count, _ZERO_RUN_PAGES):
            self.write(start, bytes(min(_ZERO_RUN_PAGES, page + count - start) * PAGE_SIZE))

    def discard(self, page: int, count: int) -> bool:
        return not self._is_device and self._fallocate(portable.PUNCH_HOLE_KEEP_SIZE, page, count)

    def _fallocate(self, mode: int, page: int, count: int) -> bool:
        """Return False if the host's file system cannot do it."""
        self._check_ours()
        self._bulk.finish_writes(page * PAGE_SIZE, (page + count) * PAGE_SIZE)
        return portable.fallocate(self._fd, mode, page * PAGE_SIZE, count * PAGE_SIZE)

    def verify(self) -> None:
        if self.writable or not self._shared:
            self._check_ours()
        if self._claim:
            self._claim.verify()
        if self._had_name and not self._has_name():
            source = f"/proc/{os.getpid()}/fd/{self._fd}"
            if not os.path.exists(source):
                raise ImageGoneError("while it is open, copy out what it holds")
            raise ImageGoneError(f"while it is open, save it with `cp {source} saved.img`")

    def close(self) -> None:
        self._bulk.close()
        if self._fd >= 0:
            self._fd = -1
            if self._claim:
                self._claim.release()
            self._lock.close()

    def __del__(self) -> None:
        """A follower drops its states, and their writer must not go on keeping them."""
        if self._shared and not self.writable and self._pid == os.getpid():
            self.close()

    def suspend(self, page: int) -> bool:
        """A reader gives up its descriptor and its lock, unless it could not tell of a change.

        No writer may commit without changing a superblock or `page`. Times alone are too coarse.
        """
        if self.writable or not (self._claim and self._claim.rests_on_flock):
            return False
        if not (self._watched or self.state):
            places = (PAGE_SIZE * each for each in (*_FIRST_SUPERBLOCKS, page))
            try:
                self._watched = [(at, os.pread(self._fd, SECTOR_BYTES, at)) for at in places]
            except OSError:
                return False
        self._fd = -1
        self._lock.close()
        return True

    def resume(self) -> bool:
        """Whether it has the same file again, locked and unchanged. If not, it must be closed."""
        assert self._claim
        try:
            fd = os.open(self._real_path, os.O_RDONLY | os.O_NONBLOCK)
            self._fd = self._lock.descriptor = fd
            if not self._lock.take(shared=True) or _stamp_of(os.fstat(fd)) != self._stamp:
                return False
            for at, data in self._watched:
                if os.pread(fd, SECTOR_BYTES, at) != data:
                    return False
            if self._shared and self.state:
                if not self._shared.resume(fd):
                    return False
            elif not self._shut_writers_out():
                return False
        except OSError:
            return False
        return not self._claim.is_made()

    def disown(self) -> None:
        """Close a forked child's copy, and leave the image locked and claimed by the parent."""
        self._claim = None
        self.close()

    def _make_private(self) -> None:
        """A new image starts in a file that was there. One that only a group may read was meant."""
        if os.fstat(self._fd).st_mode & stat.S_IRWXO:
            with suppress(OSError):  # It is another user's, or its host has no modes.
                os.fchmod(self._fd, 0o600)

    def _has_name(self) -> bool:
        """NFS and libfuse hide a file that is deleted while open, under a name of their own."""
        if self._claim and self._claim.is_on_network:
            with suppress(OSError):
                if _HIDDEN_NAME.search(os.readlink(this_process.path_of(self._fd))):
                    return False
        return os.fstat(self._fd).st_nlink > 0

    def _check_ours(self) -> None:
        """Call before each change, which would hide a truncation and harm another writer's work.

        One copy of a fixed page that differs is damage, and is mended. Two that agree were written.
        """
        if self.page_count() < self._least_pages:
            raise ImageError(
                "another program has cut its file short: copy out what can still be read, then "
                "run `fusefs fsck -y` on a copy"
            )
        start = self._read_start(0)
        if start == self._start:
            return
        twins = self._read_start(HEADER_PAGES[1])
        for at in range(0, len(start), PAGE_SIZE):
            sector = slice(at, at + SECTOR_BYTES)
            if self._start and self._start[sector] != start[sector] == twins[sector]:
                raise ImageError(
                    "another program or machine has written to its file: copy out what can still "
                    "be read, then run `fusefs fsck`"
                )
        self._start = start

    def _read_start(self, page: int) -> bytes:
        """A copy of the header and the superblocks, or nothing from a bad sector."""
        try:
            return os.pread(self._fd, _START_PAGES * PAGE_SIZE, page * PAGE_SIZE)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return b""


def _is_covered(real_path: str, status: os.stat_result) -> bool:
    entry = mount_table.containing(real_path)
    return entry is not None and entry.device != mount_table.device_of(status)


def _stamp_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _open(path: str | os.PathLike[str], writable: bool, create: bool) -> int:
    # O_NONBLOCK only keeps a FIFO, given by mistake, from hanging the open.
    flags = (os.O_RDWR if writable else os.O_RDONLY) | os.O_NONBLOCK
    if sys.platform != "linux" or not _is_device(path):
        return os.open(path, flags | (os.O_CREAT if create else 0), 0o600)
    # flock holds only a device's node. This holds the device, against mkfs and the kernel too.
    try:
        fd = os.open(path, flags | os.O_EXCL)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        raise ImageBusyError(
            "the device is mounted or held by another program: unmount or close it first"
        ) from None
    if writable:
        return fd
    os.close(fd)  # Readers share it.
    return os.open(path, flags)


def _is_device(path: str | os.PathLike[str]) -> bool:
    with suppress(OSError):
        return stat.S_ISBLK(os.stat(path).st_mode)
    return False
