"""`-o remount`: changing a mount's flags, with the kernel and the daemon kept in step."""

import ctypes
import errno
import os

from fusefs.control import mount_table, processes, target
from fusefs.mount.options import Options

_MS_RDONLY, _MS_REMOUNT, _MS_NOATIME = 1, 32, 1024
_MS_OF_FLAG = {"nosuid": 2, "nodev": 4, "noexec": 8, "sync": 16}


def remount(folder: str, options: Options) -> None:
    """As with mount(2), the flags become those given, so mount(8) repeats the ones that stay."""
    entry = mount_table.at(os.path.realpath(folder))
    if entry is None:
        raise OSError(errno.EINVAL, "no image is mounted here: leave out remount to mount one")
    if os.geteuid():
        raise OSError(errno.EPERM, "only root can remount: unmount, and mount it again")
    # The daemon is the first to allow changes and the last to refuse them, so none is cut off.
    was_read_only = _is_read_only(entry.path)
    state = {"read_only": was_read_only and options.read_only, "sync": None}
    target.run(entry.path, "remount", state)
    try:
        _set_flags(entry.path, options)
    except OSError:
        target.run(entry.path, "remount", {"read_only": was_read_only, "sync": None})
        raise
    is_synchronous = not options.kernel_flags.isdisjoint(("sync", "dirsync"))
    target.run(entry.path, "remount", {"read_only": options.read_only, "sync": is_synchronous})


def _is_read_only(path: str) -> bool:
    return bool(os.statvfs(path).f_flag & os.ST_RDONLY)


def _set_flags(path: str, options: Options) -> None:
    flags = _MS_REMOUNT | _MS_NOATIME | _MS_RDONLY * options.read_only
    flags |= sum(bit for word, bit in _MS_OF_FLAG.items() if word in _with_defaults(options))
    libc = ctypes.CDLL(None, use_errno=True)
    if not libc.mount(None, os.fsencode(path), None, ctypes.c_ulong(flags), None):
        return
    code = ctypes.get_errno()
    if code == errno.EBUSY:
        users = processes.describe(processes.using([path], mappings=True))
        raise OSError(code, f"a file is open for writing, or deleted and open: see to {users}")
    raise OSError(code, f"cannot remount ({os.strerror(code)}): unmount, and mount it again")


def _with_defaults(options: Options) -> set[str]:
    """As at the first mount, setuid and devices work only if they are asked for."""
    given = options.kernel_flags
    return given | {f"no{word}" for word in ("suid", "dev") if word not in given}
