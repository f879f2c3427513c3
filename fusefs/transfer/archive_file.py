"""Saving an archive on the host, whole and durable before it takes its name."""

import errno
import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from fusefs.fs.records import acl
from fusefs.transfer.entry import Notes
from fusefs.transfer.folder_writer import exists_error


def check_free(path: str, *, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise exists_error(path)


def save_archive(chunks: Iterable[bytes], path: str, notes: Notes, *, force: bool) -> None:
    """A file that it replaces passes on its owner, mode and ACL."""
    folder = os.path.dirname(path) or "."
    draft = os.path.join(folder, f".fusefs-{os.urandom(8).hex()}")
    mode = 0o600 if os.path.exists(path) else 0o666
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as output:
            output.writelines(chunks)
            output.flush()
            if os.path.exists(path):
                _pass_on_access(path, output.fileno(), notes)
            os.fsync(output.fileno())
        check_free(path, force=force)
        os.replace(draft, path)
        sync_folder(folder)
    except OSError as error:
        if error.filename in (None, draft) or isinstance(error.filename, int):
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(draft)


def _pass_on_access(path: str, file: int, notes: Notes) -> None:
    old = os.stat(path)
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):  # What came of it is checked below.
            os.chown(file, *owner)
    new, mode = os.fstat(file), stat.S_IMODE(old.st_mode)
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        notes.add(os.fsencode(path), "only root could keep its owner and group, so it has yours")
        mode &= 0o777
    if new.st_gid != old.st_gid:
        mode &= ~0o070 | mode << 3  # The new group gets no more than it had as others.
    if sys.platform == "linux":
        try:
            os.setxattr(file, acl.ACCESS, acl.Acl(os.getxattr(path, acl.ACCESS)).with_mode(mode))
        except OSError as error:
            if error.errno not in (errno.ENODATA, errno.ENOTSUP):
                raise
            with suppress(OSError):  # It has one only if its folder has a default.
                os.removexattr(file, acl.ACCESS)
    if stat.S_IMODE(os.fstat(file).st_mode) != mode:
        os.chmod(file, mode)


def sync_folder(path: str) -> None:
    try:
        folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # It may be written but not read.
        os.sync()
        return
    try:
        os.fsync(folder)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems have no such call.
            raise
    finally:
        os.close(folder)
