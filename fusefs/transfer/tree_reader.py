"""Reading an image's tree or a host's folder as entries, for an archive or another tree."""

import stat
from collections.abc import Callable, Iterator
from typing import Generic

from fusefs.fs.tree.entry import Entry, entry_of
from fusefs.fs.tree.prefixes import TOP, Prefix
from fusefs.fs.tree.protocol import N, Tree
from fusefs.fs.tree.walk import Walk
from fusefs.transfer.notes import Notes


class TreeReader(Generic[N]):
    def __init__(
        self,
        tree: Tree[N],
        notes: Notes,
        label: bytes = b"",
        stamp_of: Callable[[N], int | None] = lambda _: None,
        is_there: Callable[[bytes, N], bool] | None = None,
    ) -> None:
        """Errors name a path after `label`. What `is_there` already gets no entry."""
        self._stamp_of, self._is_there = stamp_of, is_there
        self.changed = False  # Whether a file changed while it was read.
        self._tree = tree
        self._notes = notes
        self._label = label
        # Where each file with more names to come was first, and how many it has left.
        self._firsts: dict[int, tuple[Prefix, bytes, int]] = {}

    def entries(self, top: N, name: bytes = b"") -> Iterator[Entry]:
        """A folder and then all that it holds, in order of name. A lone file is called `name`."""
        if top.is_directory:
            return self.walked(Walk(self._tree, top), None)
        return self.entry(top, TOP, name)

    def walked(
        self, walk: Walk[N], leaves_out: Callable[[bytes, N], bool] | None
    ) -> Iterator[Entry]:
        is_there = self._is_there
        try:
            yield entry_of(self._tree, walk.folder)._replace(stamp=self._stamp_of(walk.folder))
            for node in walk:
                path = walk.prefix.path(walk.name)
                if leaves_out and leaves_out(path, node):
                    walk.skip()
                elif is_there and node.number not in self._firsts and is_there(path, node):
                    self._expect(node, walk.prefix, walk.name, node.nlink)
                else:
                    yield from self.entry(node, walk.prefix, walk.name)
        except OSError as error:
            error.filename = self._label + walk.path or None
            raise

    def entry(self, node: N, prefix: Prefix, name: bytes) -> Iterator[Entry]:
        """One, or none for a socket."""
        path, version = prefix.path(name), (node.size, node.mtime_ns)
        if stat.S_ISSOCK(node.mode):
            self._notes.add(path, "left out, since it is a socket")
            return
        if first := self._firsts.pop(node.number, None):
            prefix, name, left = first
            common = node.mode, node.uid, node.gid, node.atime_ns, node.mtime_ns
            entry = Entry(path, *common, same_as=prefix.path(name))
        else:
            entry, left = entry_of(self._tree, node, path, self._label), node.nlink
        self._expect(node, prefix, name, left)
        stamp = self._stamp_of(node)
        yield entry if stamp is None else entry._replace(stamp=stamp)
        if entry.origin:
            now = self._tree.current(node)
            if now is None or (now.size, now.mtime_ns) != version:
                self.changed = True
                self._notes.add(path, "it changed while it was read")

    def _expect(self, node: N, prefix: Prefix, name: bytes, names: int) -> None:
        if names > 1 and not node.is_directory:
            self._firsts[node.number] = prefix, name, names - 1
