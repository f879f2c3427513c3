"""Which inodes are open, so that they outlive their names and never outlive their tree's state."""

import errno
import weakref
from collections import Counter
from io import IOBase

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import Inode


class Handle:
    def __init__(self, tree: FileTree, number: int) -> None:
        self.tree = tree
        self.number = number
        self.is_stale = False
        self.file: weakref.ref[IOBase] | None = None  # The outermost binary file object.

    def inode(self) -> Inode:
        if self.is_stale:
            raise OSError(errno.ESTALE, "the file was rolled back while it was open: open it again")
        return self.tree.inode(self.number)


class Handles:
    def __init__(self) -> None:
        self.open: dict[Handle, None] = {}
        self._counts: dict[FileTree, Counter[int]] = {}
        self._closed: set[tuple[FileTree, int]] = set()
        # For each open transaction: the files that it wrote, and the orphans that it began with.
        self._written: list[set[tuple[FileTree, int]]] = []
        self._orphans: list[tuple[FileTree, set[int]]] = []

    def add(self, tree: FileTree, number: int) -> Handle:
        if tree not in self._counts:
            self._counts[tree] = Counter()
            tree.is_held = self._counts[tree].__contains__
        self._counts[tree][number] += 1
        handle = Handle(tree, number)
        self.open[handle] = None
        return handle

    def remove(self, handle: Handle) -> None:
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
        found = ((handle, handle.file and handle.file()) for handle in list(self.open))
        return [(handle, file) for handle, file in found if file]

    def note_write(self, handle: Handle) -> None:
        for written in self._written:
            written.add((handle.tree, handle.number))

    def retire(self, tree: FileTree) -> None:
        """The tree was exchanged for another."""
        for handle in self.open:
            handle.is_stale |= handle.tree is tree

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

    def _release(self) -> None:
        """Undoing a transaction would bring a deleted orphan back, so this waits for its end."""
        while self._closed and not self._written:
            tree, number = self._closed.pop()
            if not tree.is_held(number):
                namespace.release(tree, number)
