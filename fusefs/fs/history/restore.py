"""Bringing single paths back from snapshots.

What is already as it was is left alone. Any other file is made anew and shares the snapshot's
data, so its other names, and whoever has it open, keep the file that was replaced.
"""

import errno
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.clone import Cloner
from fusefs.fs.history.comparison import differs, entries_of, inode_differs
from fusefs.fs.history.diff import frozen
from fusefs.fs.history.file_pairs import find
from fusefs.fs.history.selection import folders_above
from fusefs.fs.history.versions import Place, newest_other, place_of
from fusefs.fs.posix import attributes, namespace
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.quoting import printable

_FILES_PER_STEP = 64


class Wish(NamedTuple):
    given: bytes
    place: Place
    source: TreeRecord
    is_needed: bool  # Whether the path differs from the snapshot's.
    existed: bool


def plan(
    fs: FileSystem, root: FileTree, paths: Sequence[bytes], snapshot: bytes | None
) -> Generator[None, None, list[Wish]]:
    """Choose each path's snapshot. One within `.snapshots` names its own, and goes to `root`."""
    wishes = []
    for path in paths:
        try:
            wishes.append((yield from _wish(fs, root, path, snapshot)))
        except OSError as error:
            error.filename = error.filename or path
            raise
    if len({wish.place.tree for wish in wishes}) != 1:
        raise OSError(errno.EINVAL, "the paths must lie in one tree: restore each tree's apart")
    return wishes


def restore(
    fs: FileSystem, wishes: list[Wish], check: Callable[[FileTree], None] = lambda _: None
) -> Generator[None, None, bytes | None]:
    """All or nothing, so nothing else may run between the steps.

    The result names the snapshot of what was replaced, if anything was. `check` is given that
    snapshot at the end, and may still refuse.
    """
    if not any(wish.is_needed for wish in wishes):
        return None
    tree = wishes[0].place.tree
    for wish in wishes:
        if fs.batch.catalog.get(Kind.SNAPSHOT, wish.source.name) != wish.source:
            raise OSError(errno.EAGAIN, "its snapshot was deleted meanwhile: try again", wish.given)
    with fs.transaction():
        name = snapshots.free_name(fs, "before-restore-")
        snapshots.create(fs, Kind.SNAPSHOT, name, tree)
        kept = snapshots.open_tree(fs, Kind.SNAPSHOT, name)
        restorers: dict[TreeRecord, _Restorer] = {}
        # A folder goes before what lies in it.
        for wish in sorted(wishes, key=lambda wish: (wish.place.path != b".", wish.place.path)):
            if wish.source not in restorers:
                restorers[wish.source] = _Restorer(FileTree(fs.batch, wish.source), kept, tree)
            for count, _ in enumerate(restorers[wish.source].run(wish.place.path), 1):
                if not count % _FILES_PER_STEP:
                    yield
        check(kept)
    return name


def _wish(
    fs: FileSystem, root: FileTree, path: bytes, snapshot: bytes | None
) -> Generator[None, None, Wish]:
    place = place_of(fs, root, path)
    if place.tree.kind is Kind.SNAPSHOT:
        if snapshot not in (None, place.tree.name):
            raise OSError(errno.EINVAL, "it lies in another snapshot: give its path in the tree")
        snapshot, place = place.tree.name, Place(root, place.path)
    if snapshot is None:
        source, is_needed = (yield from newest_other(fs, place)), True
    else:
        try:
            tree = snapshots.open_tree(fs, Kind.SNAPSHOT, snapshot)
        except OSError as error:
            error.filename = snapshot
            raise
        if not find(tree, place.path):
            name = printable(snapshot)
            raise OSError(errno.ENOENT, f"snapshot '{name}' lacks it: see `fusefs log`")
        source = tree.record
        with frozen(fs, tree) as old, frozen(fs, place.tree) as new:
            is_needed = yield from differs(old, new, place.path)
    return Wish(path, place, source, is_needed, find(place.tree, place.path) is not None)


class _Restorer:
    def __init__(self, source: FileTree, kept: FileTree, tree: FileTree) -> None:
        self._source = source
        self._kept = kept  # The tree as it was, all stored, which comparing needs.
        self._tree = tree
        self._cloner = Cloner(source, tree, 0, 0)  # As root, so that owners stay.

    def run(self, path: bytes) -> Iterator[None]:
        if path == b".":
            yield from self._fill(ROOT, ROOT)
            return
        old, new, made = self._source.inode(ROOT), ROOT, []
        for folder in folders_above(path):
            name = folder.rpartition(b"/")[2]
            old = namespace.require(self._source, old, name)
            present = namespace.lookup(self._tree, self._tree.inode(new), name)
            if present and not present.is_directory:
                raise OSError(errno.ENOTDIR, "it is a folder no more: restore or move it", folder)
            new = present.number if present else (yield from self._cloner.copy(old, new, name))
            made += [] if present else [(old.number, new)]
        name = path.rpartition(b"/")[2]
        old = namespace.require(self._source, old, name)
        new = yield from self._put(old, new, name)
        if old.is_directory:
            yield from self._fill(old.number, new)
        for old_number, new in made:
            self._cloner.copy_attributes(self._source.inode(old_number), self._tree.inode(new))

    def _fill(self, old_number: int, new_number: int) -> Iterator[None]:
        source, tree = self._source, self._tree
        stack = [(old_number, new_number)]
        while stack:
            old_number, new_number = stack.pop()
            old, after = source.inode(old_number), b""
            while found := namespace.entries(tree, tree.inode(new_number), after):
                for after, _ in found:
                    if not namespace.lookup(source, old, after):
                        yield from self._remove(new_number, after)
            for name, _ in entries_of(source, old_number):
                child = namespace.require(source, old, name)
                number = yield from self._put(child, new_number, name)
                if child.is_directory:
                    stack.append((child.number, number))
            if (yield from self._is_same(old, new_number)):
                self._set_mtime(old, new_number)
            else:
                self._cloner.copy_attributes(old, tree.inode(new_number))

    def _put(self, old: Inode, directory: int, name: bytes) -> Generator[None, None, int]:
        """Give a name its old file, or a folder that is yet to be filled."""
        yield
        tree, linked = self._tree, self._cloner.linked
        present = namespace.lookup(tree, tree.inode(directory), name)
        if present and present.is_directory and old.is_directory:
            return present.number
        if old.nlink > 1 and not old.is_directory and old.number not in linked:
            survivor = tree.find(old.number)
            if survivor and survivor.nlink and (yield from self._is_same(old, old.number)):
                linked[old.number] = old.number
        if present and old.number in linked:
            if present.number == linked[old.number]:
                return present.number
        elif present and old.nlink == 1 and (yield from self._is_same(old, present.number)):
            self._set_mtime(old, present.number)
            return present.number
        if present:
            yield from self._remove(directory, name)
        if old.number in linked and not ((copy := tree.find(linked[old.number])) and copy.nlink):
            del linked[old.number]  # It had moved, and its new name has just been removed.
        return (yield from self._cloner.copy(old, directory, name))

    def _is_same(self, old: Inode, number: int) -> Generator[None, None, bool]:
        stored = self._kept.find(number)
        if stored is None:
            return False
        return not (yield from inode_differs(self._source, old, self._kept, stored))

    def _set_mtime(self, old: Inode, number: int) -> None:
        if (inode := self._tree.inode(number)).mtime_ns != old.mtime_ns:
            attributes.change(self._tree, inode, mtime_ns=old.mtime_ns)

    def _remove(self, directory: int, name: bytes) -> Iterator[None]:
        tree, stack = self._tree, [(directory, name)]
        while stack:
            yield
            directory, name = stack[-1]
            inode = namespace.require(tree, tree.inode(directory), name)
            if inode.is_directory and (found := namespace.entries(tree, inode)):
                stack += [(inode.number, child) for child, _ in found]
            else:
                remove = namespace.rmdir if inode.is_directory else namespace.unlink
                remove(tree, tree.inode(directory), name)
                stack.pop()
