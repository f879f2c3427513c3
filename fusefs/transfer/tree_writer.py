"""Writing entries into one of an image's trees. Run it in a transaction or a draft."""

import errno
import stat
from collections.abc import Iterable
from contextlib import suppress

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.records import acl
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.copy import Writes, unpack
from fusefs.fs.tree.entry import NO_ID, Entry
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import resolve
from fusefs.transfer import acl_text
from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.notes import Notes

_PATH_MAX = 4096


class TreeWriter:
    """Entries come in any order. Folders merge, and anything else replaces what has its name."""

    def __init__(
        self, tree: FileTree, uid: int, gid: int, notes: Notes, writer: ImageWriter | None = None
    ) -> None:
        """The owner is for folders that have no entry, and for entries that name no owner."""
        self._tree = writer or ImageWriter(tree, uid, gid)
        self._owner = (uid, gid)
        self._notes = notes

    def write(
        self, entries: Iterable[Entry], destination: bytes, *, with_top: bool = False
    ) -> Writes:
        """The destination takes the attributes of its entry if it was empty, or `with_top`."""

        def blame(error: OSError, path: bytes) -> None:
            if error.filename is None and not isinstance(error, ArchiveError):
                error.filename = path or destination

        def checked() -> Iterable[Entry]:
            for entry in map(self._with_owner, entries):
                if not (entry.path or stat.S_ISDIR(entry.mode)):
                    raise ArchiveError("an entry that is not a folder has no name: leave it out")
                if entry.path or takes_top:
                    if entry.xattrs:
                        _check_acls(entry, entry.path or destination)
                    yield entry

        try:
            top = self._make_destination(destination)
        except OSError as error:
            error.filename = destination
            raise
        takes_top = with_top or not top.size
        yield from unpack(checked(), self._tree, top, blame)

    def _with_owner(self, entry: Entry) -> Entry:
        """Linux lets nobody change or delete a file whose owner or group is -1."""
        if NO_ID not in (entry.uid, entry.gid):
            return entry
        self._notes.add(entry.path, f"its owner or group is {NO_ID}, which is no one: it has yours")
        uid, gid = self._owner
        return entry._replace(
            mode=entry.mode & ~(stat.S_ISUID | stat.S_ISGID),
            uid=uid if entry.uid == NO_ID else entry.uid,
            gid=gid if entry.gid == NO_ID else entry.gid,
        )

    def _make_destination(self, path: bytes) -> Inode:
        """The user's own path may go through symlinks."""
        if len(path) >= _PATH_MAX:  # No program could open it.
            raise OSError(errno.ENAMETOOLONG, "it is too long for a path: choose a shorter one")
        tree, names = self._tree, [*filter(None, path.split(b"/"))]
        inode = tree.top()
        for depth, name in enumerate(names, 1):
            is_plain = inode.is_directory and name not in (b".", b"..")
            found = tree.lookup(inode, name) if is_plain else None
            if not is_plain or (found and stat.S_ISLNK(found.mode)):
                found = None
                with suppress(FileNotFoundError):
                    found = resolve(tree, b"/".join(names[:depth]))
            inode = found or tree.create(inode, name, stat.S_IFDIR | 0o755)
        if not inode.is_directory:
            raise OSError(errno.ENOTDIR, "it is not a folder: import into one")
        return inode


def _check_acls(entry: Entry, path: bytes) -> None:
    try:
        for value in filter(None, map(entry.xattrs.get, (acl.ACCESS, acl.DEFAULT))):
            acl.Acl(value)
            if acl_text.names_no_one(value):
                raise OSError(errno.EINVAL, f"its ACL names {NO_ID}, which is no one: remove that")
    except OSError as error:
        error.filename = path
        raise
