"""Writing into a folder of the host. No symlink is followed, and no file is written through."""

import errno
import os
import stat
import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from typing import Any

from fusefs import databases
from fusefs.fs.records import acl
from fusefs.fs.tree.copy import Writes, unpack
from fusefs.fs.tree.entry import NO_ID, Entry
from fusefs.host.folder import HostFile, HostFolder, Identity, identity_of, path_for_xattrs
from fusefs.jobs import finish
from fusefs.transfer import acl_text
from fusefs.transfer.notes import Notes

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
_READ_AND_SEARCH = stat.S_IRUSR | stat.S_IXUSR


def exists_error(path: str | bytes) -> OSError:
    return OSError(errno.EEXIST, "it exists: choose another place, or add --force", path)


def write_folder(
    entries: Iterable[Entry],
    top: int,
    label: bytes,
    image: Identity | None,
    notes: Notes,
    *,
    force: bool,
    is_new: bool,
) -> None:
    """Only a top folder that `is_new` takes the attributes of its entry."""

    def blame(error: OSError, path: bytes) -> None:
        # Only the host's own errors, and not those that come from reading the entry.
        if error.filename is None or isinstance(error.filename, bytes | int):
            error.filename, error.filename2 = os.path.join(label, path), None

    new_side_files = set()

    def chosen(writer: FolderWriter) -> Iterator[Entry]:
        for entry in entries:
            if databases.database_of(entry.path) != entry.path:
                new_side_files.add(entry.path)
            if entry.same_as in writer.left_out:
                writer.leave_out(entry)
            elif entry.path:
                yield entry
            elif is_new:
                with suppress(PermissionError):  # Like any folder, it is private until full.
                    os.chmod(top, stat.S_IRWXU)
                yield entry

    with closing(FolderWriter(top, notes, image, force=force)) as writer:
        finish(unpack(chosen(writer), writer, writer.top(), blame))
        writer.shut_folders()
    for path in sorted(writer.side_files - new_side_files):
        notes.add(path, "it is left from the old database, and would damage the new one: delete it")


class FolderWriter(HostFolder):
    """The writable side of a host's folder. Call `shut_folders` after the last write."""

    def __init__(
        self, top: int, notes: Notes, image: Identity | None = None, *, force: bool = True
    ) -> None:
        """Without `force` it replaces nothing, and it never replaces the image itself."""
        super().__init__(top)
        self.left_out: set[bytes] = set()
        self.side_files: set[bytes] = set()  # Of the databases that were replaced.
        self._image = image
        self._notes = notes
        self._force = force
        self._shut: list[tuple[HostFile, Entry]] = []  # A later hard link may have to reach in.

    def put(
        self, folder: HostFile, name: bytes, entry: Entry, first: HostFile | None = None
    ) -> Generator[int, None, HostFile | None]:
        old = self.lookup(folder, name)
        if old and not self._force:
            raise exists_error(name)
        if old and identity_of(old.status) == self._image:
            raise OSError(errno.EBUSY, "it is the image itself: choose another place")
        if stat.S_ISDIR(entry.mode):
            self._make_folder(self.descriptor(folder), name, old)
        elif old is None:
            yield from self._make(folder, name, entry, first)
        elif (yield from self._replace(folder, old, entry, first)):
            self._note_side_files(folder, name, entry.path)
        else:
            return None
        return self.lookup(folder, name)

    def set_attributes(self, node: HostFile, entry: Entry) -> None:
        if not node.is_directory:
            self._set_attributes(entry, node.name, self.beside(node))
        elif entry.mode & _READ_AND_SEARCH == _READ_AND_SEARCH:
            self._set_attributes(entry, self.descriptor(node))
        else:
            self._shut.append((node, entry))

    def shut_folders(self) -> None:
        """Give their attributes to the folders that their owner may not read or search."""
        for node, entry in self._shut:
            if node.folder:
                self._set_attributes(entry, node.name, self.beside(node))
            else:
                self._set_attributes(entry, self.descriptor(node))

    def unlink(self, folder: HostFile, name: bytes, node: HostFile) -> None:
        (os.rmdir if node.is_directory else os.unlink)(name, dir_fd=self.descriptor(folder))

    def _make_folder(self, folder: int, name: bytes, old: HostFile | None) -> None:
        if old is None or not old.is_directory:
            if old:
                os.unlink(name, dir_fd=folder)
            os.mkdir(name, stat.S_IRWXU, dir_fd=folder)
        elif old.uid == os.geteuid() and old.mode & stat.S_IRWXU != stat.S_IRWXU:
            os.chmod(name, old.mode | stat.S_IRWXU, dir_fd=folder)

    def _replace(
        self, folder: HostFile, old: HostFile, entry: Entry, first: HostFile | None
    ) -> Generator[int, None, bool]:
        """The old file stays until the new one is whole, and if that is left out."""
        draft = b".fusefs-" + os.urandom(8).hex().encode()
        try:
            yield from self._make(folder, draft, entry, first)
            if is_made := self.lookup(folder, draft) is not None:
                here = self.descriptor(folder)
                if old.is_directory:
                    os.rmdir(old.name, dir_fd=here)
                os.rename(draft, old.name, src_dir_fd=here, dst_dir_fd=here)
            return is_made
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=self.descriptor(folder))

    def _note_side_files(self, folder: HostFile, name: bytes, path: bytes) -> None:
        database, *sides = databases.unit_of(name)
        here = self.descriptor(folder)
        sides = [side for side in sides if os.access(side, os.F_OK, dir_fd=here)]
        if name == database and databases.is_unit(database, sides, [b""]):
            self.side_files.update(path.removesuffix(name) + side for side in sides)

    def _make(self, folder: HostFile, name: bytes, entry: Entry, first: HostFile | None) -> Writes:
        if first:
            source = os.dup(self.beside(first))
            try:
                here = self.descriptor(folder)
                os.link(first.name, name, src_dir_fd=source, dst_dir_fd=here, follow_symlinks=False)
            finally:
                os.close(source)
            return
        here = self.descriptor(folder)
        if stat.S_ISREG(entry.mode):
            yield from self._make_file(here, name, entry)
        elif stat.S_ISLNK(entry.mode):
            os.symlink(entry.target, name, dir_fd=here)
            self._set_attributes(entry, name, here)
        else:
            mode = stat.S_IFMT(entry.mode) | 0o600
            try:
                os.mknod(name, mode, os.makedev(*entry.device), dir_fd=here)
            except PermissionError:
                self.leave_out(entry)
            else:
                self._set_attributes(entry, name, here)

    def leave_out(self, entry: Entry) -> None:
        self.left_out.add(entry.path)
        self._notes.add(entry.path, "left out, since a device cannot be made here")

    def _make_file(self, folder: int, name: bytes, entry: Entry) -> Writes:
        file = os.open(name, _NEW_FILE, 0o600, dir_fd=folder)
        try:
            end = 0
            for offset, data in entry.pieces():
                end = offset
                while end < offset + len(data):
                    end += os.pwrite(file, memoryview(data)[end - offset :], end)
                yield len(data)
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
            left_out = self._set_xattrs(entry, path_for_xattrs(folder, file))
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
        if error.errno not in (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise
        return False
    return NO_ID not in (entry.uid, entry.gid)
