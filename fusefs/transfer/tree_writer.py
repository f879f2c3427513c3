"""Writing entries into one of an image's trees. Run it in a transaction or a draft."""

import errno
import stat
from collections.abc import Callable, Iterable, Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes, content, namespace, paths, xattrs
from fusefs.fs.records import acl
from fusefs.fs.records.inode import ROOT, Inode, now_ns
from fusefs.transfer import acl_text, devices
from fusefs.transfer.chunks import ArchiveError
from fusefs.transfer.entry import NO_ID, Entry, Notes

# It hears of each (directory, name) and (inode, None) that was there before and has changed.
Report = Callable[[list[tuple[int, bytes | None]]], None]


class TreeWriter:
    """Entries come in any order. Folders merge, and anything else replaces what has its name."""

    def __init__(self, tree: FileTree, uid: int, gid: int, report: Report, notes: Notes) -> None:
        """The owner is for folders that have no entry, and for entries that name no owner."""
        self._tree = tree
        self._owner = (uid, gid)
        self._report = report
        self._notes = notes
        self._first_number = tree.batch.catalog.next_number
        self._started_ns = now_ns()
        self._prefix = bytearray()  # Changed in place, or a deep path would cost its square.
        # The folders down to the prefix, each with the mtime to put back once it is full.
        self._open: list[tuple[int, int | None]] = []

    def write(
        self, entries: Iterable[Entry], destination: bytes, *, with_top: bool = False
    ) -> Iterator[int]:
        """Yield how many bytes each step wrote.

        The destination takes the attributes of its entry if it was empty, or `with_top`.
        """
        try:
            top = self._make_destination(destination)
        except OSError as error:
            error.filename = destination
            raise
        was_empty = not top.size
        self._open = [(top.number, None)]
        for entry in map(self._with_owner, entries):
            try:
                if entry.path:
                    yield from self._add(entry)
                elif not stat.S_ISDIR(entry.mode):
                    raise ArchiveError("an entry that is not a folder has no name: leave it out")
                elif was_empty or with_top:
                    self._update_folder(self._tree.inode(top.number), entry)
                    self._open[0] = (top.number, entry.mtime_ns)
            except OSError as error:
                if error.filename is None and not isinstance(error, ArchiveError):
                    error.filename = entry.path or destination
                raise
            yield 0
        while self._open:
            self._leave()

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
        inode, walked = self._tree.inode(ROOT), b""
        for name in filter(None, path.split(b"/")):
            walked += b"/" + name
            try:
                inode = paths.resolve(self._tree, walked)
            except FileNotFoundError:
                inode = self._make_folder(inode, name)
        if not inode.is_directory:
            raise OSError(errno.ENOTDIR, "it is not a folder: import into one")
        return inode

    def _add(self, entry: Entry) -> Iterator[int]:
        tree = self._tree
        name = self._go_to_folder_of(entry.path)
        first = None if entry.same_as is None else self._find_earlier(entry.same_as)
        directory = tree.inode(self._open[-1][0])
        is_folder = stat.S_ISDIR(entry.mode)
        if old := namespace.lookup(tree, directory, name):
            if is_folder and old.is_directory:
                self._update_folder(old, entry)
                self._enter(old, name, entry.mtime_ns)
                return
            if old.number == first:
                return
            (namespace.rmdir if old.is_directory else namespace.unlink)(tree, directory, name)
            self._note(old.number)
        self._note(directory.number, name)
        if first is not None:
            namespace.link(tree, tree.inode(first), directory, name)
            self._note(first)
            return
        rdev = devices.pack(*entry.device)
        inode = namespace.create(
            tree, directory, name, entry.mode, entry.uid, entry.gid, rdev, entry.target
        )
        for offset, data in entry.pieces():
            content.write(tree, inode, offset, data)
            yield len(data)
        if entry.size > inode.size:
            content.truncate(tree, inode, entry.size)
        self._set_attributes(inode, entry)
        if is_folder:
            self._enter(inode, name, entry.mtime_ns)

    def _go_to_folder_of(self, path: bytes) -> bytes:
        """Return the path's last name."""
        while not path.startswith(self._prefix):
            self._leave()
        *folders, name = path[len(self._prefix) :].split(b"/")
        for folder in folders:
            directory = self._tree.inode(self._open[-1][0])
            child = namespace.lookup(self._tree, directory, folder)
            child = _passable(child) if child else self._make_folder(directory, folder)
            is_ours = child.ctime_ns >= self._started_ns
            self._enter(child, folder, child.mtime_ns if is_ours else None)
        return name

    def _find_earlier(self, path: bytes) -> int:
        inode: Inode | None = self._tree.inode(self._open[0][0])
        for name in path.split(b"/"):
            inode = inode and namespace.lookup(self._tree, _passable(inode), name)
        if inode is None:
            raise OSError(errno.ENOENT, "it is a hard link to a file that is missing: add that")
        return inode.number

    def _make_folder(self, directory: Inode, name: bytes) -> Inode:
        self._note(directory.number, name)
        return namespace.create(self._tree, directory, name, stat.S_IFDIR | 0o755, *self._owner)

    def _update_folder(self, inode: Inode, entry: Entry) -> None:
        self._set_attributes(inode, entry)
        self._note(inode.number)

    def _enter(self, inode: Inode, name: bytes, mtime_ns: int | None) -> None:
        self._open.append((inode.number, mtime_ns))
        self._prefix += name + b"/"

    def _leave(self) -> None:
        number, mtime_ns = self._open.pop()
        del self._prefix[self._prefix.rfind(b"/", 0, -1) + 1 :]
        if mtime_ns is not None:
            attributes.change(self._tree, self._tree.inode(number), mtime_ns=mtime_ns)

    def _set_attributes(self, inode: Inode, entry: Entry) -> None:
        """Exactly the entry's, whatever the inode had or took from its folder."""
        tree = self._tree
        for name in xattrs.names(tree, inode):
            attributes.remove_xattr(tree, inode, name)
        attributes.change(
            tree,
            inode,
            mode=entry.mode,
            uid=entry.uid,
            gid=entry.gid,
            atime_ns=entry.atime_ns,
            mtime_ns=entry.mtime_ns,
        )
        # An ACL wins over the mode, where bsdtar puts the owning group's bits and not the mask.
        for name, value in entry.xattrs.items():
            attributes.set_xattr(tree, inode, name, value)
            if name in (acl.ACCESS, acl.DEFAULT) and acl_text.names_no_one(value):
                raise OSError(errno.EINVAL, f"its ACL names {NO_ID}, which is no one: remove that")

    def _note(self, number: int, name: bytes | None = None) -> None:
        if number < self._first_number:
            self._report([(number, name), (number, None)] if name else [(number, None)])


def _passable(inode: Inode) -> Inode:
    if stat.S_ISLNK(inode.mode):
        raise OSError(
            errno.ELOOP, "it lies beyond a symlink, which could leave the destination: leave it out"
        )
    if not inode.is_directory:
        raise OSError(errno.ENOTDIR, "a file stands where its folder should be: remove one of them")
    return inode
