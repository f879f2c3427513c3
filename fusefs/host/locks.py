"""Locks that hold on any file system, also where flock(2) is missing or reaches one machine only.

There the holder leaves a mark: an empty file whose name says who it is. It makes its own first and
then looks for others, so of two that come at once at least one sees the other. No name is used
twice, so anybody may delete the mark of a holder that has ended.
"""

import errno
import fcntl
import os
import time
from contextlib import suppress
from enum import Enum, auto

from fusefs.host import mount_table
from fusefs.host.portable import O_PATH
from fusefs.host.process_id import ProcessId, this_process

_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
_TRIES = 4
_LONGEST_PAUSE_SECONDS = 0.05
_LOCAL_TYPES = """apfs bcachefs btrfs devtmpfs erofs exfat ext2 ext3 ext4 f2fs ffs fuse.fusefs
    fuseblk hfs hfsplus iso9660 jfs msdos nilfs2 ntfs ntfs3 overlay ramfs reiserfs rootfs squashfs
    tmpfs udf ufs vfat xfs zfs"""


class Reach(Enum):
    """How far flock reaches on a file system."""

    NO_OTHERS = auto()  # No other machine can reach the file.
    EVERYWHERE = auto()
    THIS_MOUNT = auto()


def reach_of(file_system: str, options: set[str]) -> Reach:
    """One that we do not know is taken to be shared, with locks that are not."""
    if file_system in _LOCAL_TYPES.split():
        return Reach.NO_OTHERS
    if file_system in ("nfs", "nfs4"):
        is_shared = options.isdisjoint(("nolock", "nolocks", "local_lock=flock", "local_lock=all"))
    elif file_system == "lustre":
        is_shared = "flock" in options
    else:
        is_shared = file_system in ("cifs", "smb3") and "nobrl" not in options
    return Reach.EVERYWHERE if is_shared else Reach.THIS_MOUNT


def reach_at(descriptor: int, real_path: str) -> Reach:
    return reach_of(*mount_table.file_system_of(real_path, os.fstat(descriptor)))


class Lock:
    """A lock on an open file or folder. Its marks lie beside `path`, and bear that name.

    Unless it is to hold `across_machines`, it promises only what flock would on this one.
    """

    def __init__(self, descriptor: int, path: str, *, across_machines: bool = False) -> None:
        self.descriptor = descriptor
        self.has_flock = True  # Known once it has been taken.
        self._folder, name = os.path.split(os.path.abspath(path))
        self._prefix = f".{name}.fusefs-lock+"
        self._across_machines = across_machines
        self._mark: tuple[int, str] | None = None  # By descriptor: a mount may cover its folder.
        self._pid = os.getpid()

    def take(self, *, shared: bool = False, wait: bool = False) -> bool:
        """False if another process has it. If that one cannot be seen from here, raise EBUSY."""
        kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(self.descriptor, kind | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return False
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            self.has_flock = False
        if self.has_flock and not (self._across_machines and self._may_miss_machines()):
            return True
        tries = 0
        while not self._try_to_mark(shared):
            if (tries := tries + 1) == _TRIES and not wait:
                return False
            time.sleep(_LONGEST_PAUSE_SECONDS * os.urandom(1)[0] / 255)
        return True

    def unmark(self) -> None:
        """The flock itself goes with the descriptor. A forked child leaves its parent's mark."""
        mark, self._mark = self._mark, None
        if mark:
            folder, name = mark
            if self._pid == os.getpid():
                with suppress(OSError):
                    os.unlink(name, dir_fd=folder)
            os.close(folder)

    def close(self) -> None:
        self.unmark()
        os.close(self.descriptor)

    def _may_miss_machines(self) -> bool:
        reach = reach_at(self.descriptor, os.path.realpath(self._folder))
        # NFS and SMB keep a folder's flock to one machine.
        is_folder = os.path.isdir(self.descriptor)
        return reach is Reach.THIS_MOUNT or (reach is Reach.EVERYWHERE and is_folder)

    def _try_to_mark(self, shared: bool) -> bool:
        from urllib.parse import quote

        fields = ("shared" if shared else "sole", *this_process(), os.urandom(4).hex())
        own = self._prefix + "+".join(quote(str(field), safe="") for field in fields)
        self._mark = os.open(self._folder, O_PATH | os.O_DIRECTORY), own
        is_taken = False
        try:
            os.close(os.open(os.path.join(self._folder, own), os.O_CREAT, 0o600))
            others = set(os.listdir(self._folder)) - {own}
            is_taken = not any(self._is_in_the_way(name, shared) for name in others)
        finally:
            if not is_taken:
                self.unmark()
        return is_taken

    def _is_in_the_way(self, name: str, shared: bool) -> bool:
        from urllib.parse import unquote

        if not name.startswith(self._prefix):
            return False
        fields = name.removeprefix(self._prefix).split("+")
        try:
            kind, host, boot, pids, pid, started, _ = map(unquote, fields)
            has_ended = ProcessId(host, boot, pids, int(pid), started).has_ended()
        except ValueError:
            return False
        if has_ended:
            with suppress(OSError):
                os.unlink(os.path.join(self._folder, name))
        if has_ended or (shared and kind == "shared"):
            return False
        if has_ended is None and self._across_machines:
            marks = os.path.join(self._folder, f".*+{fields[1]}+*")
            raise OSError(
                errno.EBUSY,
                f"it is in use by pid {pid} on {host}: end that, or if you are sure that it has "
                f"ended, delete {marks}",
            )
        return has_ended is False
