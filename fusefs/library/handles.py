"""Which inodes are open, so that they outlive their names and never outlive their tree's state."""

import errno
import weakref
from collections import Counter
from collections.abc import Iterable
from io import IOBase
from typing import NamedTuple

from fusefs.commands.mount_facts import MountFacts
from fusefs.commands.users import Mount
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode


class FileMark(NamedTuple):
    """What finds a file again once its image has been reopened, and tells whether it changed."""

    kind: Kind
    tree_name: bytes
    number: int
    ctime_ns: int
    size: int


class Handle:
    tree: FileTree  # Not set until the image has been opened again, if it was unpickled.

    def __init__(self, mark: FileMark) -> None:
        self.mark = mark
        self.number = mark.number
        self.is_stale = False
        self.file: weakref.ref[IOBase] | None = None  # The outermost binary file object.

    def find(self) -> tuple[FileTree, Inode]:
        if self.is_stale:
            reason = "the file was rolled back or replaced while it was open: open it again"
            raise OSError(errno.ESTALE, reason)
        return self.tree, self.tree.inode(self.number)


class Handles(Mount):
    """To a command, they are the users of the image."""

    def __init__(self) -> None:
        self.open: dict[Handle, None] = {}
        self.loose: dict[Handle, None] = {}  # Those that wait for the image to be opened again.
        self._counts: dict[FileTree, Counter[int]] = {}
        self._closed: set[tuple[FileTree, int]] = set()
        # For each open transaction: the files that it wrote, and the orphans that it began with.
        self._written: list[set[tuple[FileTree, int]]] = []
        self._orphans: list[tuple[FileTree, set[int]]] = []

    def add(self, tree: FileTree, inode: Inode) -> Handle:
        handle = Handle(FileMark(tree.kind, tree.name, inode.number, inode.ctime_ns, inode.size))
        self._hold(handle, tree)
        return handle

    def loosen(self) -> None:
        """The image, which was only read, is about to be given up."""
        self.loose |= self.open
        self.open, self._counts = {}, {}

    def fasten(self, fs: FileSystem) -> None:
        """The image is open again. A file that has changed meanwhile stays loose, and is stale."""
        for handle in list(self.loose):
            kind, tree_name, number, ctime_ns, size = handle.mark
            tree = fs.tree(kind, tree_name)
            inode = tree.find(number) if tree else None
            if tree and inode and (inode.ctime_ns, inode.size) == (ctime_ns, size):
                del self.loose[handle]
                self._hold(handle, tree)
            else:
                handle.is_stale = True

    def remove(self, handle: Handle) -> None:
        if handle in self.loose:
            del self.loose[handle]
            return
        del self.open[handle]
        tree, number = handle.tree, handle.number
        counts = self._counts[tree]
        counts[number] -= 1
        if not counts[number]:
            del counts[number]
            if number in tree.orphans:
                self._closed.add((tree, number))
        if not counts:
            del self._counts[tree]
        self._release()

    def files(self) -> list[tuple[Handle, IOBase]]:
        found = ((handle, handle.file and handle.file()) for handle in [*self.open, *self.loose])
        return [(handle, file) for handle, file in found if file]

    def note_write(self, tree: FileTree, number: int) -> None:
        for written in self._written:
            written.add((tree, number))

    def describe(self) -> MountFacts:
        return {}

    def changed(self, tree: FileTree, old: TreeRecord, below: int) -> None:
        for handle in self.open:
            if handle.tree is tree and handle.number in tree.orphans:
                inode = FileTree(tree.batch, old).find(handle.number)
                handle.is_stale |= bool(inode and inode.nlink)

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        for handle in self.open:
            handle.is_stale |= handle.tree is tree
        return []

    def is_in_use(self, tree: FileTree) -> bool:
        return tree in self._counts

    is_busy = is_in_use

    def written(self, tree: FileTree) -> set[int]:
        return {
            handle.number
            for handle, file in self.files()
            if handle.tree is tree and not (handle.is_stale or file.closed) and file.writable()
        }

    def begin(self, main: FileTree) -> None:
        self._written.append(set())
        self._orphans.append((main, set(main.orphans)))

    def end(self, *, undone: bool) -> None:
        """A position or a buffer in a file whose writes were undone means nothing any more."""
        written, (main, orphans) = self._written.pop(), self._orphans.pop()
        if undone:
            main.orphans |= orphans  # A rollback that was undone too has dropped them.
            self._closed |= {(main, number) for number in orphans}
            for handle in self.open:
                handle.is_stale |= (handle.tree, handle.number) in written
        self._release()

    def _hold(self, handle: Handle, tree: FileTree) -> None:
        if tree not in self._counts:
            self._counts[tree] = Counter()
            tree.is_held = self._counts[tree].__contains__
        self._counts[tree][handle.number] += 1
        handle.tree = tree
        self.open[handle] = None

    def _release(self) -> None:
        """Undoing a transaction would bring a deleted orphan back, so this waits for its end."""
        while self._closed and not self._written:
            tree, number = self._closed.pop()
            if not tree.is_held(number):
                namespace.release(tree, number)
