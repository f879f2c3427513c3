"""Doing again in a draft what its source has done meanwhile.

Contents are copied item by item, and names are linked anew, so the counts come out right. Where
both changed one thing, which is called a clash, the draft's change counts as the later one.
"""

import errno
from collections.abc import Callable, Generator, Iterator
from itertools import chain
from operator import attrgetter

from fusefs.fs.batch.costs import ITEM_BYTES, LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode, now_ns
from fusefs.fs.tree.image import ImageTree, differing_inodes
from fusefs.fs.tree.image_writer import ImageWriter

_Link = tuple[int, bytes, int]  # A directory, a name in it, and the inode that it names.

_ACCESS = ("mode", "uid", "gid", "xattr_bytes")
_DATA = ("size", "mapped_bytes", "inline")
_state = attrgetter(*_ACCESS, *_DATA, "nlink", "atime_ns", "mtime_ns", "ctime_ns")
_apart_from_entries = attrgetter(*_ACCESS, "atime_ns", "parent", "name")


class ClashError(OSError):
    """The tree and the draft changed the same thing. The tree is as if nothing had been tried."""

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "something else changed the same files meanwhile: try again")


class Replay:
    """What loses its last name stays as an orphan of the draft, since the source may use it yet."""

    def __init__(
        self, old: FileTree, new: FileTree, draft: FileTree, clash: Callable[[], None]
    ) -> None:
        """`clash` hears of each clash before it is settled, and may raise."""
        self._old, self._new, self._draft, self._clash = old, new, draft, clash
        self._writer = ImageWriter(draft)
        self._removed: list[_Link] = []
        self._added: list[_Link] = []
        self._moved: list[int] = []  # Directories.
        self._loose: list[int] = []  # Inodes that may end with no name.

    def run(self) -> Generator[None, None, None]:
        """It yields after each little piece of work."""
        yield from chain(self._copy(), self._unlink(), self._link(), self._check(), self._sweep())

    def _copy(self) -> Iterator[None]:
        draft = self._draft
        for number, differences in differing_inodes(self._old.stored, self._new.stored):
            kinds = self._take_inode(number)
            for key, old, new in differences:
                _, kind, name = items.split_key(key)
                if kind == items.ENTRY:
                    self._removed += [(number, name, items.decode_entry(old)[0])] if old else []
                    self._added += [(number, name, items.decode_entry(new)[0])] if new else []
                elif kind in kinds:
                    if draft.item(inode := draft.inode(number), key) != old:
                        self._clash()
                    draft.charge(LEAF_BYTES + 3 * len(new or b""), inode)
                    inode.set_item(key, new)
                yield

    def _take_inode(self, number: int) -> tuple[int, ...]:
        """All but its links. Returns the kinds of item that are to follow."""
        draft = self._draft
        old, new, ours = (tree.find(number) for tree in (self._old, self._new, draft))
        if (old is None) != (ours is None):
            raise ClashError
        if old and ours and _state(ours) != _state(old):
            is_folder = new and new.is_directory
            if not (is_folder and _apart_from_entries(new) == _apart_from_entries(old)):
                self._clash()
        if old and new and new.is_directory and new.parent not in (0, old.parent):
            self._moved.append(number)
        if not (old and new and new.nlink):
            self._loose.append(number)
        if new is None:
            return ()
        draft.probe(items.prefix(number, items.INODE))
        if not (old and ours):
            old = ours = Inode(number, new.mode, new.uid, new.gid, 0)
        takes_access = ours is old or _access(draft, ours) == _access(self._old, old)
        if not takes_access and _access(self._new, new) != _access(self._old, old):
            self._clash()
        draft.charge(ITEM_BYTES + 3 * len(new.inline), ours)
        draft.files += ours is old
        for field in _ACCESS * takes_access + _DATA * (not new.is_directory):
            setattr(ours, field, getattr(new, field))
        ours.rdev = new.rdev
        ours.atime_ns = _merged_ns(old.atime_ns, new.atime_ns, ours.atime_ns)
        ours.mtime_ns = _merged_ns(old.mtime_ns, new.mtime_ns, ours.mtime_ns)
        ours.ctime_ns = new.ctime_ns if ours.ctime_ns == old.ctime_ns else now_ns()
        return (items.EXTENT, items.XATTR) if takes_access else (items.EXTENT,)

    def _unlink(self) -> Iterator[None]:
        """A deleted folder stays if the draft has put something in it."""
        draft, folders = self._draft, set()
        for directory, name, number in self._removed:
            if _named(self._draft, directory, name) != number:
                self._clash()
            elif draft.inode(number).is_directory and not self._is_linked_there(number):
                folders.add(number)
            else:
                self._detach(directory, name, number)
            yield
        for number in list(folders):
            while number in folders and not (folder := draft.inode(number)).size:
                folders.remove(number)
                number = folder.parent
                self._detach(number, folder.name, folder.number)
                yield
        if folders:
            self._clash()

    def _link(self) -> Iterator[None]:
        orphans, lots = self._draft.orphans, [iter(self._added)]
        for directory, name, number in chain.from_iterable(lots):
            if _named(self._draft, directory, name) or directory in orphans:
                self._clash()
            else:
                self._writer.relink(directory, name, number, is_attached=True)
                if number in orphans:  # The draft deleted it, but the source had moved it.
                    self._clash()
                    orphans.remove(number)
                    lots.append(_links_in(self._new, number))
            yield

    def _check(self) -> Iterator[None]:
        """If the draft moves directories too, two moves may have made a cycle."""
        for number in self._moved:
            seen = set()
            while number > ROOT:
                if number in seen:
                    raise ClashError
                seen.add(number)
                number = self._draft.inode(number).parent
                yield

    def _sweep(self) -> Iterator[None]:
        draft = self._draft
        while self._loose:
            inode = draft.find(number := self._loose.pop())
            if inode and not (inode.parent if inode.is_directory else inode.nlink):
                for link in _links_in(draft, number):
                    self._detach(*link)
                    yield
                if self._new.find(number) is None:
                    inode = draft.inode(number)
                    draft.charge(links.removal_cost(draft, inode), inode)
                    links.delete(draft, inode)
                    draft.orphans.discard(number)
                elif self._is_linked_there(number):
                    draft.orphans.add(number)
            yield

    def _is_linked_there(self, number: int) -> bool:
        return bool((inode := self._new.find(number)) and inode.nlink)

    def _detach(self, directory: int, name: bytes, number: int) -> None:
        self._writer.relink(directory, name, number, is_attached=False)
        self._loose.append(number)


def _named(tree: FileTree, directory: int, name: bytes) -> int:
    entry = tree.item(tree.inode(directory), items.prefix(directory, items.ENTRY) + name)
    return items.decode_entry(entry)[0] if entry else 0


def _links_in(tree: FileTree, number: int) -> Iterator[_Link]:
    inode = tree.inode(number)
    for name in ImageTree(tree).names(inode) if inode.is_directory else ():
        yield number, name, _named(tree, number, name)


def _access(tree: FileTree, inode: Inode) -> object:
    """An ACL goes with the mode, so these are taken from one side."""
    return inode.mode, inode.uid, inode.gid, inode.xattr_bytes and ImageTree(tree).xattrs(inode)


def _merged_ns(old: int, theirs: int, ours: int) -> int:
    return theirs if ours == old else ours if theirs == old else max(ours, theirs)
