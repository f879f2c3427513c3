"""`-o remount`: changing a mount's flags, with the kernel and the daemon kept in step."""

import errno
import os

from fusefs.commands import remount as remounting
from fusefs.control import target
from fusefs.host import linux, mount_table, processes
from fusefs.mount.daemon.options import Options

_MS_OF_FLAG = {
    "nosuid": linux.MS_NOSUID,
    "nodev": linux.MS_NODEV,
    "noexec": linux.MS_NOEXEC,
    "sync": linux.MS_SYNCHRONOUS,
}


def remount(folder: str, options: Options) -> list[str]:
    """Return warnings. The flags become those given, so mount(8) repeats the ones that stay."""
    entry = mount_table.at(os.path.realpath(folder))
    if entry is None:
        raise OSError(errno.EINVAL, "no image is mounted here: leave out remount to mount one")
    if os.geteuid():
        raise OSError(errno.EPERM, "only root can remount: unmount, and mount it again")
    # The daemon is the first to allow changes and the last to refuse them, so none is cut off.
    was_read_only = _tell_daemon(entry.path, None if options.read_only else False)
    try:
        _set_flags(entry.path, options)
    except OSError:
        _tell_daemon(entry.path, was_read_only or None)
        raise
    _tell_daemon(entry.path, options.read_only, options.is_synchronous)
    fixed = {"cache": options.cache_bytes, "commit": options.commit_seconds, "log": options.log}
    fixed |= {"nofront": not options.front, "nopoll": not options.poll}
    fixed |= {"follow": options.follow_seconds, "cache_dir": options.cache_dir}
    fixed |= {"uid": options.uid is not None, "gid": options.gid is not None}
    return [f"{word} is left as it was: only a new mount sets it" for word in fixed if fixed[word]]


def _tell_daemon(path: str, read_only: bool | None, sync: bool | None = None) -> bool:
    return target.run(path, remounting.remount(read_only, sync))


def _set_flags(path: str, options: Options) -> None:
    flags = linux.MS_REMOUNT | linux.MS_NOATIME | linux.MS_RDONLY * options.read_only
    flags |= sum(bit for word, bit in _MS_OF_FLAG.items() if word in _with_defaults(options))
    try:
        linux.mount("none", path, flags)
    except OSError as error:
        message = f"cannot remount ({error.strerror}): unmount, and mount it again"
        if error.errno == errno.EBUSY:
            users = processes.describe(processes.using([path], mappings=True))
            message = f"a file is open for writing, or deleted and open: see to {users}"
        raise OSError(error.errno, message) from None


def _with_defaults(options: Options) -> set[str]:
    """As at the first mount, setuid and devices work only if they are asked for."""
    given = options.kernel_flags
    return given | {f"no{word}" for word in ("suid", "dev") if word not in given}
