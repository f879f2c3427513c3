"""Copying and removing whole trees. Within one image, a copy shares its data."""

import errno
import stat
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TYPE_CHECKING, Generic, Protocol

from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.entry import NO_ID, Entry, entry_of
from fusefs.fs.tree.prefixes import TOP, Prefix
from fusefs.fs.tree.protocol import N, Tree
from fusefs.fs.tree.walk import Walk

if TYPE_CHECKING:  # A client that exports to a folder does not wait for the file system to load.
    from fusefs.fs.tree.image_writer import ImageWriter

# For each write, and each name that comes or goes, it yields the bytes of data.
Writes = Generator[int, None, None]

_STEP_BYTES = 2 << 20
_WRITE_BYTES = 16 << 10  # Data that takes as long to store as an empty file does.
_NAMELESS_FOLDER = Entry(b"", stat.S_IFDIR | 0o755, NO_ID, NO_ID, 0, 0)


class WritableTree(Tree[N], Protocol[N]):
    def put(
        self, folder: N, name: bytes, entry: Entry, first: N | None = None
    ) -> Generator[int, None, N | None]:
        """Give a name to a new file like the entry, or to `first`. It yields the bytes written.

        A folder that is there stays for a folder, and anything else is replaced. A folder gets its
        attributes only from `set_attributes`. The result is None if the tree left the entry out.
        """

    def set_attributes(self, node: N, entry: Entry) -> None:
        """Its mode, owner, times and xattrs."""

    def unlink(self, folder: N, name: bytes, node: N) -> None:
        """Remove the node's name. If it is a folder, it must be empty."""


def in_steps(writes: Iterable[int]) -> Iterator[int]:
    """Gather writes into short steps, and yield the bytes so far after each."""
    written_bytes = step_bytes = 0
    for size_bytes in writes:
        written_bytes += size_bytes
        step_bytes += size_bytes + _WRITE_BYTES
        if step_bytes >= _STEP_BYTES:
            step_bytes = 0
            yield written_bytes


def remove(
    tree: WritableTree[N],
    folder: N,
    name: bytes,
    note: Callable[[N, Prefix, bytes], None] = lambda node, prefix, name: None,
) -> Writes:
    """The name, with all that lies below it. `note` hears of each, with its path from `folder`."""
    top = tree.lookup(folder, name)
    if top is None:
        raise refuse(errno.ENOENT)
    walk = Walk(tree, top, TOP.below(name), leaving=True)
    for node in walk:
        if walk.is_leaving or not node.is_directory:
            note(node, walk.prefix, walk.name)
            tree.unlink(walk.folder, walk.name, node)
        yield 0
    note(top, TOP, name)
    tree.unlink(folder, name, top)
    yield 0


class Copier(Generic[N]):
    """The source must not change meanwhile. Hard links stay so among all that one Copier copies."""

    def __init__(
        self,
        source: Tree[N],
        target: "ImageWriter",
        adapt: Callable[[Entry], Entry] = lambda entry: entry,
    ) -> None:
        """`adapt` may give each copy other attributes."""
        self.linked: dict[int, int] = {}  # For files with several names, their copies' numbers.
        self._source, self._target, self._adapt = source, target, adapt

    def copy(self, top: N, folder: Inode, name: bytes) -> Writes:
        """With all that lies below it. As in `put`, folders merge and the rest is replaced."""
        copies = [(yield from self.copy_one(top, folder, name))]
        walk = Walk(self._source, top, leaving=True, folders_last=True)
        for node in walk:
            if walk.is_leaving:
                self.copy_attributes(node, copies.pop())
                yield 0
            else:
                copy = yield from self.copy_one(node, copies[-1], walk.name)
                if node.is_directory:
                    copies.append(copy)
        if top.is_directory:
            self.copy_attributes(top, copies.pop())

    def copy_one(self, node: N, folder: Inode, name: bytes) -> Generator[int, None, Inode]:
        """A folder comes empty, and needs `copy_attributes` once it is full."""
        yield 0
        target, entry = self._target, self._adapt(entry_of(self._source, node))
        first = target.files.inode(self.linked[node.number]) if node.number in self.linked else None
        copy = yield from target.put(folder, name, entry, first)
        if node.nlink > 1 and not node.is_directory:
            self.linked[node.number] = copy.number
        return copy

    def copy_attributes(self, node: N, copy: Inode) -> None:
        self._target.set_attributes(copy, self._adapt(entry_of(self._source, node)))


def unpack(
    entries: Iterable[Entry], tree: WritableTree[N], top: N, blame: Callable[[OSError, bytes], None]
) -> Writes:
    """Copy from an archive, whose entries come in any order and may lack their folders.

    No symlink is followed. `blame` is given each error in writing, and the path that it is about.
    """
    started_ns = now_ns()
    prefix = bytearray()  # Changed in place, or a deep path would cost its square.
    # The folders down to the prefix, each with the attributes to give it once it is full.
    folders: list[tuple[N, Entry | None]] = [(top, None)]

    def leave() -> None:
        folder, entry = folders.pop()
        if entry:
            path = bytes(prefix[:-1])
            try:
                tree.set_attributes(folder, entry._replace(path=path))
            except OSError as error:
                blame(error, path)
                raise
        del prefix[prefix.rfind(b"/", 0, -1) + 1 :]

    def add(entry: Entry) -> Writes:
        *above, name = entry.path[len(prefix) :].split(b"/")
        for each in above:
            node = tree.lookup(folders[-1][0], each)
            node = _passable(node or (yield from tree.put(folders[-1][0], each, _NAMELESS_FOLDER)))
            # One that we have left already gets its time back again.
            folders.append((node, entry_of(tree, node) if node.ctime_ns >= started_ns else None))
            prefix.extend(each + b"/")
            yield 0
        first = None if entry.same_as is None else _earlier(tree, top, entry.same_as)
        node = yield from tree.put(folders[-1][0], name, entry, first)
        if node and node.is_directory:
            folders.append((node, entry._replace(path=b"")))
            prefix.extend(name + b"/")

    for entry in entries:
        if not entry.path:
            folders[0] = top, entry
            continue
        while not entry.path.startswith(prefix):
            leave()
            yield 0
        try:
            yield from add(entry)
        except OSError as error:
            blame(error, entry.path)
            raise
        yield 0
    while folders:
        leave()
        yield 0


def _earlier(tree: Tree[N], node: N, path: bytes) -> N:
    for name in path.split(b"/"):
        child = tree.lookup(_passable(node), name)
        if child is None:
            raise OSError(errno.ENOENT, "it is a hard link to a file that is missing: add that")
        node = child
    return node


def _passable(node: N | None) -> N:
    if node and node.is_directory:
        return node
    if node and stat.S_ISLNK(node.mode):
        raise OSError(
            errno.ELOOP, "it lies beyond a symlink, which could leave the destination: leave it out"
        )
    raise OSError(errno.ENOTDIR, "a file stands where its folder should be: remove one of them")
