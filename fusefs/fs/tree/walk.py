"""Visiting all that lies below a folder, of one tree or of two side by side."""

import errno
from collections.abc import Iterator
from heapq import merge
from itertools import groupby
from typing import Generic, NamedTuple

from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.prefixes import TOP, Prefix
from fusefs.fs.tree.protocol import B, Folders, M, N


class Walk(Generic[B]):
    """Iterating gives each node in order of name, and a folder just before what it holds.

    `folder`, `prefix` and `name` say where the walk stands, also after an error. The tree may
    change between any two nodes, and what has gone before its turn is passed over.
    """

    def __init__(
        self,
        tree: Folders[B],
        top: B,
        prefix: Prefix = TOP,
        *,
        leaving: bool = False,
        folders_last: bool = False,
        strict: bool = False,
    ) -> None:
        """`prefix` is the path of the top, which is not visited itself.

        With `leaving`, a folder comes again after what it holds, and `is_leaving` is then true.
        With `folders_last`, a folder's files come before its folders, so that copies lie together.
        With `strict`, a name that has gone is an error.
        """
        self.folder = top
        self.prefix = prefix
        self.name = b""
        self.is_leaving = False
        self._tree = tree
        self._leaving, self._folders_last, self._strict = leaving, folders_last, strict
        self._enters = False

    @property
    def path(self) -> bytes:
        return self.prefix.path(self.name)

    def skip(self) -> None:
        """Neither enter nor leave the folder that has just come."""
        self._enters = False

    def __iter__(self) -> Iterator[B]:
        tree, folder, prefix = self._tree, self.folder, self.prefix
        names = tree.names(folder) if folder.is_directory else iter(())
        later: list[bytes] | None = [] if self._folders_last else None
        above: list[tuple[B, Prefix, bytes, Iterator[bytes], list[bytes] | None]] = []
        while True:
            self.prefix, self.name = prefix, b""
            name = next(names, None)
            if name is None and later:
                names, later = iter(later), None
            elif name is None:
                if not above:
                    return
                node = folder
                folder, prefix, self.name, names, later = above.pop()
                if self._leaving:
                    self.folder, self.prefix, self.is_leaving = folder, prefix, True
                    yield node
            else:
                self.folder, self.name, self.is_leaving = folder, name, False
                present = tree.current(folder)
                child = None if present is None else tree.lookup(present, name)
                if child is None:
                    if self._strict:
                        raise refuse(errno.ENOENT)
                elif not child.is_directory:
                    yield child
                elif later is not None:
                    later.append(name)
                else:
                    self._enters = True
                    yield child
                    if self._enters:
                        above.append((folder, prefix, name, names, later))
                        folder, prefix, names = child, prefix.below(name), tree.names(child)
                        later = [] if self._folders_last else None


class Pair(NamedTuple, Generic[N, M]):
    """What two trees have at one path."""

    old: N | None
    new: M | None

    @property
    def is_directory(self) -> bool:
        return bool((self.old and self.old.is_directory) or (self.new and self.new.is_directory))


class Both(Generic[N, M]):
    """Two trees as one, for a walk that gives a Pair for each path that either has."""

    def __init__(self, old: Folders[N], new: Folders[M]) -> None:
        self._old, self._new = old, new

    def lookup(self, folder: Pair[N, M], name: bytes) -> Pair[N, M] | None:
        old, new = folder
        old = self._old.lookup(old, name) if old and old.is_directory else None
        new = self._new.lookup(new, name) if new and new.is_directory else None
        return Pair(old, new) if old or new else None

    def names(self, folder: Pair[N, M]) -> Iterator[bytes]:
        old, new = folder
        before = self._old.names(old) if old and old.is_directory else ()
        after = self._new.names(new) if new and new.is_directory else ()
        return (name for name, _ in groupby(merge(before, after)))

    def current(self, node: Pair[N, M]) -> Pair[N, M]:
        old, new = node
        return Pair(old and self._old.current(old), new and self._new.current(new))
