"""Writing into a folder of the host. No symlink is followed, and no file is written through."""

import errno
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from fusefs.fs.records import acl
from fusefs.transfer import acl_text, host
from fusefs.transfer.entry import NO_ID, Entry, Notes

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
_READ_AND_SEARCH = stat.S_IRUSR | stat.S_IXUSR


def exists_error(path: str | bytes) -> OSError:
    return OSError(errno.EEXIST, "it exists: choose another place, or add --force", path)


def write_folder(
    entries: Iterable[Entry],
    top: int,
    label: bytes,
    image: host.Identity | None,
    notes: Notes,
    *,
    force: bool,
    is_new: bool,
) -> None:
    """Each folder must come just before what it holds. The image itself is never replaced.

    Only a top folder that `is_new` takes the attributes of its entry.
    """
    with closing(host.Cursor(top)) as cursor:
        _FolderWriter(cursor, top, label, image, notes, force).write(entries, is_new)


class _FolderWriter:
    def __init__(
        self,
        cursor: host.Cursor,
        top: int,
        label: bytes,
        image: host.Identity | None,
        notes: Notes,
        force: bool,
    ) -> None:
        self._cursor = cursor
        self._top = top
        self._label = label
        self._image = image
        self._notes = notes
        self._force = force
        self._open: list[Entry] = []  # Folders get their attributes once they are full.
        self._shut: list[Entry] = []  # A later hard link may have to reach into these.
        self._left_out: set[bytes] = set()

    def write(self, entries: Iterable[Entry], is_new: bool) -> None:
        top = None
        for entry in entries:
            if not entry.path:
                if is_new:
                    top = entry
                    with suppress(PermissionError):  # Like any folder, it is private until full.
                        os.chmod(self._top, stat.S_IRWXU)
                continue
            while not entry.path.startswith(self._cursor.prefix):
                self._leave()
            name = entry.path[len(self._cursor.prefix) :]
            with self._naming(entry.path):
                if b"/" in name:
                    raise OSError(errno.EINVAL, "it comes without its folder")
                self._add(entry, name)
        while self._open:
            self._leave()
        for entry in self._shut:
            with self._naming(entry.path), self._reaching(entry.path) as (folder, name):
                self._set_attributes(entry, name, folder)
        if top:
            with self._naming(b""):
                self._set_attributes(top, self._top)

    @contextmanager
    def _naming(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Only the host's own errors, and not those that come from reading the entry.
            if error.filename is None or isinstance(error.filename, bytes | int):
                error.filename, error.filename2 = os.path.join(self._label, path), None
            raise

    @contextmanager
    def _reaching(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        *folders, name = path.split(b"/")
        with closing(host.Cursor(self._top)) as cursor:
            for folder in folders:
                cursor.down(folder)
            yield cursor.folder, name

    def _leave(self) -> None:
        cursor = self._cursor
        entry = self._open.pop()._replace(path=cursor.prefix[:-1])
        with self._naming(entry.path):
            if entry.mode & _READ_AND_SEARCH == _READ_AND_SEARCH:
                self._set_attributes(entry, cursor.folder)
            else:
                self._shut.append(entry)
            cursor.up()

    def _add(self, entry: Entry, name: bytes) -> None:
        folder = self._cursor.folder
        try:
            old = os.stat(name, dir_fd=folder, follow_symlinks=False)
        except FileNotFoundError:
            old = None
        if old and not self._force:
            raise exists_error(name)
        if old and host.identity_of(old) == self._image:
            raise OSError(errno.EBUSY, "it is the image itself: choose another place")
        if stat.S_ISDIR(entry.mode):
            self._enter(entry, name, old)
        elif old is None:
            self._make(entry, name)
        else:
            self._replace(entry, name, old)

    def _enter(self, entry: Entry, name: bytes, old: os.stat_result | None) -> None:
        folder = self._cursor.folder
        if old is None or not stat.S_ISDIR(old.st_mode):
            if old:
                os.unlink(name, dir_fd=folder)
            os.mkdir(name, stat.S_IRWXU, dir_fd=folder)
        elif old.st_uid == os.geteuid() and old.st_mode & stat.S_IRWXU != stat.S_IRWXU:
            os.chmod(name, old.st_mode | stat.S_IRWXU, dir_fd=folder)
        self._cursor.down(name)
        self._open.append(entry._replace(path=b""))

    def _replace(self, entry: Entry, name: bytes, old: os.stat_result) -> None:
        """The old file stays until the new one is whole."""
        folder, draft = self._cursor.folder, b".fusefs-" + os.urandom(8).hex().encode()
        try:
            self._make(entry, draft)
            if entry.path not in self._left_out:
                if stat.S_ISDIR(old.st_mode):
                    os.rmdir(name, dir_fd=folder)
                os.rename(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=folder)

    def _make(self, entry: Entry, name: bytes) -> None:
        folder = self._cursor.folder
        if entry.same_as in self._left_out:
            self._leave_out(entry)
        elif entry.same_as is not None:
            with self._reaching(entry.same_as) as (source, first):
                os.link(first, name, src_dir_fd=source, dst_dir_fd=folder, follow_symlinks=False)
        elif stat.S_ISREG(entry.mode):
            self._make_file(entry, name)
        elif stat.S_ISLNK(entry.mode):
            os.symlink(entry.target, name, dir_fd=folder)
            self._set_attributes(entry, name, folder)
        else:
            mode = stat.S_IFMT(entry.mode) | 0o600
            try:
                os.mknod(name, mode, os.makedev(*entry.device), dir_fd=folder)
            except PermissionError:
                self._leave_out(entry)
            else:
                self._set_attributes(entry, name, folder)

    def _leave_out(self, entry: Entry) -> None:
        self._left_out.add(entry.path)
        self._notes.add(entry.path, "left out, since a device cannot be made here")

    def _make_file(self, entry: Entry, name: bytes) -> None:
        folder = self._cursor.folder
        file = os.open(name, _NEW_FILE, 0o600, dir_fd=folder)
        try:
            end = 0
            for offset, data in entry.pieces():
                end = offset
                while end < offset + len(data):
                    end += os.pwrite(file, memoryview(data)[end - offset :], end)
            if end < entry.size:
                os.ftruncate(file, entry.size)
            self._set_attributes(entry, file)
        except BaseException:
            os.unlink(name, dir_fd=folder)  # Half a file must not pass for a whole one.
            raise
        finally:
            os.close(file)

    def _set_attributes(self, entry: Entry, file: int | bytes, folder: int | None = None) -> None:
        """Of an open file, or of a name. Each step would undo or forbid one that came after it."""
        where: dict[str, Any] = {}
        if folder is not None:
            where = {"dir_fd": folder, "follow_symlinks": False}
        mode = stat.S_IMODE(entry.mode)
        if not _set_owner(entry, file, where) and not stat.S_ISDIR(entry.mode):
            mode &= ~_SET_ID_BITS  # They would grant the rights of whoever is exporting.
        if isinstance(file, bytes) and folder is not None:
            left_out = self._set_xattrs(entry, host.path_for_xattrs(folder, file))
        else:
            left_out = self._set_xattrs(entry, file)
        if acl.ACCESS in left_out:  # The mode has the mask, which may allow the group more.
            mode &= ~stat.S_IRWXG | acl_text.owning_group_bits(entry.xattrs[acl.ACCESS]) << 3
        try:
            if not stat.S_ISLNK(entry.mode):
                os.chmod(file, mode, dir_fd=folder)
            os.utime(file, ns=(entry.atime_ns, entry.mtime_ns), **where)
        except (PermissionError, OverflowError):
            self._notes.add(entry.path, "its mode or times cannot be set here")

    def _set_xattrs(self, entry: Entry, file: int | bytes) -> list[bytes]:
        """Return the names of those that are left out."""
        left_out = []
        # An ACL goes last, since it may take away the right to set the others.
        for name in sorted(entry.xattrs, key=lambda name: name.startswith(b"system.")):
            try:
                if sys.platform != "linux":
                    raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
                os.setxattr(file, name, entry.xattrs[name], follow_symlinks=isinstance(file, int))
            except OSError as error:
                shown = name.decode(errors="backslashreplace")
                self._notes.add(entry.path, f"its xattr {shown} is left out ({error.strerror})")
                left_out.append(name)
        return left_out


def _set_owner(entry: Entry, file: int | bytes, where: dict[str, Any]) -> bool:
    try:
        os.chown(file, entry.uid, entry.gid, **where)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EINVAL, errno.ENOTSUP):
            raise
        return False
    return NO_ID not in (entry.uid, entry.gid)
