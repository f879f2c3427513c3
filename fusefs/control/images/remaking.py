"""Making an image where something lies already, which a failure must leave as it was."""

import contextlib
import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Callable

from fusefs.control.images.opening import holds_nothing, open_io
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import Kind
from fusefs.host.paths import sync_name
from fusefs.quoting import printable
from fusefs.storage import Feature
from fusefs.storage.location import is_remote
from fusefs.storage.sealing import has_feature
from fusefs.transfer.spooling import spool_folder

# Makes and fills an image, given its location, its cap, and whether this is only a rehearsal.
Build = Callable[[str, int | None, bool], None]


def remake(image: str, max_bytes: int | None, build: Build) -> None:
    """A file is built aside and renamed. Whatever cannot be is erased only after a rehearsal."""
    if _holds_nothing(image):
        build(image, max_bytes, False)
        return
    if not is_remote(image):
        with contextlib.closing(open_io(image, writable=True, alone=True)):
            if _replace_file(image, max_bytes, build):
                return
    _rehearse(image, max_bytes, build)
    build(image, max_bytes, False)


def check_no_forks(image: str, passphrase: Callable[[], str] | None) -> list[str]:
    """They would lose all that they have not changed. Returns a warning if it cannot tell."""
    try:
        io = open_io(image, writable=False)
    except OSError:  # It is missing, or making it will fail as well.
        return []
    with contextlib.closing(io):
        if not has_feature(io, Feature.ATTACHED):
            return []
        try:
            with FileSystem.open(io, passphrase=passphrase) as fs:
                names = [printable(it.name) for it in fs.batch.catalog.records(Kind.FORK)]
        except OSError:
            return ["the old image could not be read: if it had forks, they have lost their origin"]
    if names:
        more = f" and {len(names) - 1:,} more" * (len(names) > 1)
        remedy = "`fusefs fork fill` each fork, or give it up with `fusefs fork delete`"
        raise OSError(errno.EBUSY, f"it is the origin of fork '{names[0]}'{more}: {remedy}")
    return []


def _holds_nothing(image: str) -> bool:
    with contextlib.suppress(OSError):  # A damaged image is something.
        is_dangling = os.path.islink(image) and not os.path.exists(image)
        return is_dangling or holds_nothing(image)
    return False


def _replace_file(image: str, max_bytes: int | None, build: Build) -> bool:
    """False if a new file cannot be all that the old one is."""
    path = os.path.realpath(image)
    old, folder = os.stat(path), os.path.dirname(path)
    if not stat.S_ISREG(old.st_mode) or old.st_nlink > 1 or old.st_dev != os.stat(folder).st_dev:
        return False
    aside = os.path.join(folder, f".fusefs-new-{old.st_ino}")
    try:
        try:
            with contextlib.suppress(FileNotFoundError):  # An attempt that was killed left it.
                os.unlink(aside)
            os.close(os.open(aside, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
            os.chown(aside, old.st_uid, old.st_gid)
            if not old.st_mode & stat.S_IRWXO:  # Else it stays private, as a new image is.
                shutil.copystat(path, aside)
        except OSError:
            return False
        _build_as(image, aside, max_bytes, build, is_rehearsal=False)
        os.replace(aside, path)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(aside)
    sync_name(path)
    return True


def _rehearse(image: str, max_bytes: int | None, build: Build) -> None:
    if not is_remote(image) and not os.path.isfile(image):
        with open(image, "rb") as device:
            size_bytes = device.seek(0, os.SEEK_END)
        max_bytes = min(max_bytes or size_bytes, size_bytes)
    with tempfile.TemporaryDirectory(dir=spool_folder()) as folder:
        try:
            _build_as(image, os.path.join(folder, "image"), max_bytes, build, is_rehearsal=True)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                error.strerror = f"{error.strerror} (it is tried in TMPDIR before it is erased)"
            raise


def _build_as(
    image: str, location: str, max_bytes: int | None, build: Build, *, is_rehearsal: bool
) -> None:
    try:
        build(location, max_bytes, is_rehearsal)
    except OSError as error:
        if error.filename == location:
            error.filename = image
        raise
