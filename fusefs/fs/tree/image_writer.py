"""One of an image's trees, as the toolkit writes it. Use it in a transaction or a draft."""

import stat
from collections.abc import Generator, Iterable, Iterator

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes, content, links, namespace, xattrs
from fusefs.fs.records import devices, items
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.tree.entry import NO_ID, STAMPS, Entry
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.protocol import Range

_EXTENTS_PER_FILE = 16  # Sharing so many takes as long as copying a small file.


class ImageWriter(ImageTree):
    def __init__(self, files: FileTree, uid: int = 0, gid: int = 0) -> None:
        """An entry with no owner gets what a new file of this user and group would."""
        super().__init__(files)
        self._owner = (uid, gid)

    def ranges(self, node: Inode) -> Iterable[Range]:
        self._store_extents(node)
        return super().ranges(node)

    def read(self, node: Inode, offset: int, size_bytes: int) -> bytes:
        self._store_extents(node)
        return super().read(node, offset, size_bytes)

    def put(
        self, folder: Inode, name: bytes, entry: Entry, first: Inode | None = None
    ) -> Generator[int, None, Inode]:
        files = self.files
        folder = files.inode(folder.number)
        if old := namespace.lookup(files, folder, name):
            if old is first or (old.is_directory and stat.S_ISDIR(entry.mode)):
                return old
            self.unlink(folder, name, old)
        if first:
            namespace.link(files, first, folder, name)
            self.stamp(first, entry.stamp)
            return first
        inode = self.create(folder, name, entry.mode, devices.pack(*entry.device), entry.target)
        yield from self.fill(inode, entry)
        if not stat.S_ISDIR(entry.mode):
            self._set_attributes(inode, entry)
        return inode

    def fill(self, inode: Inode, entry: Entry) -> Iterator[int]:
        """Give the entry's data to a file that has none."""
        tree, source = entry.origin or (None, inode)
        if isinstance(tree, ImageTree) and tree.is_beside(self) and tree.is_stored(source):
            yield from self.share(tree, source, inode)
        else:
            for offset, data in entry.pieces():
                content.write(self.files, inode, offset, data)
                yield len(data)
            if entry.size > inode.size:
                content.truncate(self.files, inode, entry.size)

    def create(
        self, folder: Inode, name: bytes, mode: int, rdev: int = 0, target: bytes = b""
    ) -> Inode:
        return namespace.create(self.files, folder, name, mode, *self._owner, rdev, target)

    def set_attributes(self, node: Inode, entry: Entry) -> None:
        self._set_attributes(self.files.inode(node.number), entry)

    def unlink(self, folder: Inode, name: bytes, node: Inode) -> None:
        remove = namespace.rmdir if node.is_directory else namespace.unlink
        remove(self.files, self.files.inode(folder.number), name)

    def add_unnamed(self, inode: Inode) -> None:
        """A new inode, whatever its number. `relink` must give it a name."""
        files = self.files
        files.probe(items.prefix(inode.number, items.INODE))
        is_beside_last = inode.number - 1 in files.dirty
        files.charge(3 * len(inode.inline) + (ITEM_BYTES if is_beside_last else LEAF_BYTES))
        namespace.add_inode(files, inode, [])

    def relink(
        self,
        directory: int,
        name: bytes,
        number: int,
        *,
        is_attached: bool,
        time_ns: int | None = None,
    ) -> None:
        """Give or take one name, and delete nothing. No time moves, unless one is given.

        Names may come and go in any order. Meanwhile a folder with no name lacks its own two links.
        """
        files = self.files
        folder, inode = files.inode(directory), files.inode(number)
        links.probe_name(files, inode, folder, name)
        files.charge(links.entry_cost(folder) + links.name_cost(inode), folder, inode)
        nlink = max(0, folder.nlink + (1 if is_attached else -1) * inode.is_directory)
        times_ns = folder.mtime_ns, folder.ctime_ns, inode.ctime_ns
        (links.attach if is_attached else links.detach)(folder, name, inode, time_ns or 0)
        folder.nlink = nlink
        if time_ns is None:
            folder.mtime_ns, folder.ctime_ns, inode.ctime_ns = times_ns

    def share(self, tree: ImageTree, source: Inode, copy: Inode) -> Iterator[int]:
        """Give a file that has no data the stored data of another in the same image."""
        self.files.charge(3 * len(source.inline), copy)
        copy.size, copy.inline, copy.mapped_bytes = source.size, source.inline, source.mapped_bytes
        copy.rdev = source.rdev if source.is_hollow else 0
        for count, extent in enumerate(tree.extents(source), 1):
            self.files.charge(ITEM_BYTES // 4, copy)
            copy.set_item(items.extent_key(copy.number, extent.end), extent.encode())
            if not count % _EXTENTS_PER_FILE:
                yield 0

    def stamp(self, inode: Inode, stamp: int | None) -> None:
        """Its change time becomes now, and less than a millisecond more."""
        if stamp is not None:
            self.files.charge(0, inode)
            time_ns = now_ns()
            inode.ctime_ns = time_ns + (stamp - time_ns) % STAMPS

    def _set_attributes(self, inode: Inode, entry: Entry) -> None:
        """Exactly the entry's, whatever the inode had or took from its folder."""
        files = self.files
        for name in xattrs.names(files, inode):
            attributes.remove_xattr(files, inode, name)
        attributes.change(
            files,
            inode,
            mode=entry.mode,
            uid=None if entry.uid == NO_ID else entry.uid,
            gid=None if entry.gid == NO_ID else entry.gid,
            atime_ns=entry.atime_ns,
            mtime_ns=entry.mtime_ns,
        )
        # An ACL wins over the mode, where bsdtar puts the owning group's bits and not the mask.
        for name, value in entry.xattrs.items():
            attributes.set_xattr(files, inode, name, value)
        self.stamp(inode, entry.stamp)

    def _store_extents(self, node: Inode) -> None:
        """Readers look for extents only in the B+tree, where shared ones come with the batch."""
        if node.pending and node.mapped_bytes:
            self.files.batch.write()
