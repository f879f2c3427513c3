"""Saving an archive on the host, whole and durable before it takes its name."""

import errno
import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from fusefs.fs.records import acl
from fusefs.host.paths import replacing
from fusefs.transfer.folder_writer import exists_error
from fusefs.transfer.notes import Notes


def check_free(path: str, *, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise exists_error(path)


def save_archive(chunks: Iterable[bytes], path: str, notes: Notes, *, force: bool) -> None:
    """A file that it replaces passes on its owner, mode and ACL."""
    draft = os.path.join(os.path.dirname(path), f".fusefs-{os.urandom(8).hex()}")
    mode = 0o600 if os.path.exists(path) else 0o666
    with replacing(path, draft):
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as output:
            output.writelines(chunks)
            output.flush()
            if os.path.exists(path):
                _pass_on_access(path, output.fileno(), notes)
            os.fsync(output.fileno())
        check_free(path, force=force)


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
