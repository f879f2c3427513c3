"""The system calls that Python 3.11 lacks."""

import ctypes
import errno
import os
import struct

from fusefs.host import libc

CLONE_NEWNS = 0x20000
CLONE_NEWUSER = 0x10000000
MS_RDONLY, MS_NOSUID, MS_NODEV, MS_NOEXEC, MS_SYNCHRONOUS = 1, 2, 4, 8, 16
MS_REMOUNT, MS_NOATIME = 32, 1024
MS_BIND = 0x1000
MS_REC = 0x4000
MS_PRIVATE = 0x40000
MS_SLAVE = 0x80000
PR_SET_PDEATHSIG = 1
PR_CAPBSET_DROP = 24
PR_SET_CHILD_SUBREAPER = 36
PR_SET_NO_NEW_PRIVS = 38
CAP_SYS_ADMIN = 21
AT_CWD, AT_NO_FOLLOW, AT_EMPTY_PATH, _AT_RECURSIVE = -100, 0x100, 0x1000, 0x8000
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2

_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442
_CLONE_TREE, _FROM_EMPTY_PATH = 1, 4


def syscall(*arguments: object) -> int:
    """For the calls from number 424 on, which all machines share and older C libraries lack."""
    words = (ctypes.c_long(it) if isinstance(it, int) else it for it in arguments)
    return libc.call("syscall", *words)


def unshare(flags: int) -> None:
    libc.call("unshare", flags)


def mount(
    source: str, target: str, flags: int, kind: bytes | None = None, options: str = ""
) -> None:
    paths = os.fsencode(source), os.fsencode(target)
    libc.call("mount", *paths, kind, ctypes.c_ulong(flags), os.fsencode(options) or None)


def copy_mounts(path: str) -> int:
    """A bind mount of the path and all below it, which is not yet attached anywhere."""
    flags = _CLONE_TREE | _AT_RECURSIVE | os.O_CLOEXEC
    return syscall(_OPEN_TREE, AT_CWD, os.fsencode(path), flags)


def attach_mounts(mounts: int, target: str) -> None:
    syscall(_MOVE_MOUNT, mounts, b"", AT_CWD, os.fsencode(target), _FROM_EMPTY_PATH)


def set_mount_flags(path: str, flags: int, *, clear: int = 0, recursive: bool = False) -> None:
    """Of MS_RDONLY, MS_NOSUID, MS_NODEV and MS_NOEXEC. It needs Linux 5.12."""
    change, how = struct.pack("=4Q", flags, clear, 0, 0), _AT_RECURSIVE if recursive else 0
    syscall(_MOUNT_SETATTR, AT_CWD, os.fsencode(path), how, change, len(change))


def unmount(target: str) -> None:
    libc.call("umount2", os.fsencode(target), 0)


def prctl(option: int, value: int) -> None:
    libc.call("prctl", option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def syncfs(file: int) -> None:
    libc.call("syncfs", file)


def mark_modified(folder: int, name: bytes) -> None:
    """Set only the modification time, to now, which alone counts as a modification to inotify."""
    omit, now = (1 << 30) - 2, (1 << 30) - 1
    libc.call("utimensat", folder, name, (ctypes.c_long * 4)(0, omit, 0, now), AT_NO_FOLLOW)


def rename(folder: int, name: bytes, new_folder: int, new_name: bytes, flags: int) -> bool:
    """False if the file system does not know the flags."""
    try:
        libc.call("renameat2", folder, name, new_folder, new_name, flags)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
        return False
    return True
