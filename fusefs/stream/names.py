"""The names of a draft, which a stream may change in any order so long as it ends with a tree.

Meanwhile a file with no name has no links. A directory with no name has no parent, and keeps the
two links that it will have again, since its subdirectories are counted on top of them.
"""

from collections.abc import Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links, namespace
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import MAX_LINKS
from fusefs.stream.errors import damaged
from fusefs.stream.scratch import NumberMap, Scratch


class Names:
    def __init__(self, tree: FileTree, scratch: Scratch) -> None:
        self._tree = tree
        self._loose = NumberMap(scratch, "loose")  # Inodes that are new, or that lost a name.
        self._walks = NumberMap(scratch, "walks")  # Directories, with the walk that reached each.

    def add_unnamed(self, inode: Inode) -> None:
        inode.nlink = 2 * inode.is_directory
        self._loose.put(inode.number, 1)

    def link(self, directory: Inode, name: bytes, inode: Inode) -> None:
        if not directory.is_directory:
            raise damaged("a name lies in something that is not a directory")
        namespace.check_free(self._tree, directory, name)
        if inode.is_directory and (inode.parent or inode.number == directory.number):
            raise damaged("a directory has two names, or holds itself")
        if max(inode.nlink, directory.nlink) >= MAX_LINKS:
            raise damaged("an inode has too many links")
        self._tree.charge(links.entry_cost(directory) + links.name_cost(inode), directory, inode)
        inode.nlink -= 2 * inode.is_directory
        links.attach(directory, name, inode, 0)

    def unlink(self, directory: Inode, name: bytes, inode: Inode) -> None:
        self._loose.put(inode.number, 1)
        self._tree.charge(links.entry_cost(directory) + links.name_cost(inode), directory, inode)
        links.detach(directory, name, inode, 0)
        inode.nlink += 2 * inode.is_directory

    def finish(self) -> Iterator[None]:
        """Delete what has no name, and make sure that the rest hangs from the root."""
        tree = self._tree
        for number in self._loose:
            inode = tree.inode(number)
            if inode.is_directory and (inode.parent or inode.size):
                yield from self._walk_to_root(number)
            elif inode.is_directory or not inode.nlink:
                tree.charge(links.removal_cost(tree, inode), inode)
                links.delete(tree, inode)
            yield

    def _walk_to_root(self, start: int) -> Iterator[None]:
        """An earlier walk ended at the root, so no directory is visited twice."""
        number = start
        while number != ROOT:
            walk = self._walks.get(number)
            if not number or walk == start:
                raise damaged("a directory is cut off from the root")
            if walk:
                return
            self._walks.put(number, start)
            number = self._tree.inode(number).parent
            yield
