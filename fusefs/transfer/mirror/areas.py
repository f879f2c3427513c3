"""The areas of a guarded trial's one tree: its own folder, and each folder staged outside that.

Inodes keep their numbers in all that is made here, so that renames still show.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence

from fusefs.fs.batch.costs import ITEM_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import namespace
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.tree import copy as copying
from fusefs.fs.tree.entry import entry_of
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.prefixes import TOP
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.walk import Walk
from fusefs.transfer.mirror.path_tree import PathTree


def area_of(path: bytes, tops: Sequence[bytes]) -> bytes | None:
    return next((it for it in (path, *ancestors(path)) if it in tops), None)


def _walk(tree: PathTree, top: bytes, tops: Sequence[bytes]) -> Iterator[tuple[bytes, Inode]]:
    """An area's top and all below it. Another area's top comes without what it holds."""
    if inode := tree.find(top):
        yield top, inode
        walk = Walk(tree, inode, TOP.below(top) if top else TOP)
        for inode in walk:
            if walk.path in tops:
                walk.skip()
            yield walk.path, inode


def crossings(
    old: PathTree, new: PathTree, tops: Sequence[bytes], *, folders_only: bool
) -> Generator[None, None, list[bytes]]:
    """Both ends of what was moved from one area to another, and is still only on the host."""
    found: set[bytes] = set()
    for top in tops[1:]:  # The first may be large, and each crossing has an end in another.
        for one, other in ((old, new), (new, old)):
            for path, inode in _walk(one, top, tops):
                now = new.files.find(inode.number)
                if now and now.is_hollow and (now.is_directory or not folders_only):
                    for end in other.paths_of(inode.number):
                        if area_of(end, tops) != area_of(path, tops):
                            found.update((path, end))
                yield
    return sorted(found)


def copies(base: PathTree) -> Generator[None, None, list[bytes]]:
    if not base.top().is_hollow:
        return [b""]
    found, walk = [], Walk(base, base.top())
    for inode in walk:
        if not (inode.is_directory and inode.is_hollow):
            found.append(walk.path)
            walk.skip()
        yield
    return found


def extract(
    tree: PathTree, stand_in: PathTree, top: bytes, tops: Sequence[bytes], target: FileTree
) -> Iterator[int]:
    """Copy a staged area into an empty tree. `stand_in` has its top, should the tree lack that."""
    grafting = Grafting(tree, target)
    _take_top(tree if tree.is_folder(top) else stand_in, top, target)
    for path, inode in _walk(tree, top, tops) if tree.is_folder(top) else ():
        if path not in tops:
            yield from grafting.add(path[len(top) :].lstrip(b"/"), inode)
        yield 0


def lift(tree: PathTree, stand_in: PathTree, top: bytes, draft: FileTree) -> Iterator[int]:
    """In a draft of the tree, let the folder at `top` take the place of the whole."""
    writer, inode = ImageWriter(draft), tree.find(top)
    moving = []
    for name in tree.names(inode) if inode and inode.is_directory else ():
        assert inode
        folder = draft.inode(inode.number)
        child = namespace.require(draft, folder, name)
        writer.relink(folder.number, name, child.number, is_attached=False)
        child.nlink += not child.is_directory  # So that it outlasts its other names.
        moving.append((name, child.number))
        yield 0
    for name in tree.names(tree.top()):
        yield from copying.remove(writer, writer.top(), name)
    for name, number in moving:
        child = draft.inode(number)
        writer.relink(ROOT, name, number, is_attached=True)
        child.nlink -= not child.is_directory
        yield 0
    _take_top(tree if tree.is_folder(top) else stand_in, top, draft)


def _take_top(tree: PathTree, top: bytes, target: FileTree) -> None:
    if inode := tree.find(top):
        writer = ImageWriter(target)
        writer.set_attributes(writer.top(), entry_of(tree, inode))
        writer.top().rdev = inode.rdev  # Whether it is hollow.


def take_over(
    tree: PathTree, paths: Iterable[bytes], old: PathTree, base: FileTree
) -> Iterator[int]:
    """In a draft of the `old` base, make these paths as the tree has them.

    What the tree has moved to one of them from any other path gets a new number at that other.
    """
    writer, taken, displaced = ImageWriter(base), set(paths), set[bytes]()
    for path in taken:
        inode = tree.find(path)
        if inode and (there := old.files.find(inode.number)) and not _is_one_file(there, inode):
            for name in set(old.paths_of(inode.number)) - taken:
                displaced.update([name, *old.below(name)])
        yield 0
    for path in sorted(taken | displaced, reverse=True):
        above, _, name = path.rpartition(b"/")
        present, folder = find(writer, path), find(writer, above)
        stays = present and present.is_directory and path in taken and tree.is_folder(path)
        if present and folder and not stays:
            yield from copying.remove(writer, folder, name)
        yield 0
    base.batch.write()  # That frees their numbers.
    for source, some in ((tree, taken), (old, displaced - taken)):
        grafting = Grafting(source, base)
        for path in sorted(some):
            if (inode := source.find(path)) and (present := find(writer, path)):
                writer.set_attributes(present, entry_of(source, inode))
            elif inode:
                for above in reversed([*ancestors(path)]):
                    if not find(writer, above) and (folder := source.find(above)):
                        yield from grafting.add(above, folder)
                yield from grafting.add(path, inode)
            yield 0


class Grafting:
    """Copying inodes just as they are stored, hollow or not, into another tree of the image."""

    def __init__(self, source: PathTree, target: FileTree) -> None:
        self._source, self._target, self._writer = source, target, ImageWriter(target)
        self._numbers: dict[int, int] = {}

    def add(self, path: bytes, inode: Inode) -> Iterator[int]:
        """A folder comes empty. The folder above must be there."""
        target, (above, _, name) = self._target, path.rpartition(b"/")
        if (there := target.find(inode.number)) and _is_one_file(there, inode):
            self._numbers[inode.number] = inode.number
        if inode.number not in self._numbers:
            yield from self._copy(inode)
        folder = find(self._writer, above)
        assert folder
        self._writer.relink(folder.number, name, self._numbers[inode.number], is_attached=True)

    def _copy(self, inode: Inode) -> Iterator[int]:
        target, old = self._target, inode.number
        number = target.batch.catalog.take_number() if target.find(old) else old
        self._numbers[old] = number
        copy = Inode.decode(number, inode.encode(inode.mapped_bytes, inode.inline))
        copy.is_new, copy.parent, copy.name, copy.nlink = True, 0, b"", 0
        copy.size *= not copy.is_directory
        self._writer.add_unnamed(copy)
        stored = self._source.files.stored
        for kind in (items.XATTR, items.EXTENT):
            for key, value in stored.items(*items.kind_range(old, kind)):
                target.charge(ITEM_BYTES + 3 * len(value), copy := target.inode(number))
                copy.set_item(items.prefix(number, kind) + key[items.PREFIX.size :], value)
                yield 0


def _is_one_file(one: Inode, other: Inode) -> bool:
    is_alike = (one.mode, one.size, one.mtime_ns) == (other.mode, other.size, other.mtime_ns)
    return is_alike and one.rdev == other.rdev and not one.is_directory
