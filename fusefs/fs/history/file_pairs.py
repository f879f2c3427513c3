"""A diff as a patch sees it: files before and after, with a renamed folder taken file by file."""

from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history.diff import Change
from fusefs.fs.posix import namespace
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode

_PATHS_PER_STEP = 256


class File(NamedTuple):
    path: bytes
    number: int


class Pair(NamedTuple):
    old: File | None
    new: File | None


def find(tree: FileTree, path: bytes) -> Inode | None:
    """What has exactly this path from the top. No symlink is followed."""
    inode: Inode | None = tree.inode(ROOT)
    for name in path.split(b"/"):
        if inode and name not in (b"", b"."):
            inode = namespace.lookup(tree, inode, name) if inode.is_directory else None
    return inode


def pairs(
    old: FileTree, new: FileTree, changes: Iterable[Change]
) -> Generator[None, None, list[Pair]]:
    """All but folders, by path. Both ends of a rename are one pair, if nothing else had either."""
    before: dict[bytes, File] = {}
    after: dict[bytes, File] = {}
    for count, path in enumerate(_touched(old, new, changes)):
        if not count % _PATHS_PER_STEP:
            yield
        for tree, side in ((old, before), (new, after)):
            if (inode := find(tree, path)) and not inode.is_directory:
                side[path] = File(path, inode.number)
    gone = {file.number: path for path, file in before.items() if path not in after}
    found = [
        Pair(before.pop(path if path in before else gone.pop(file.number, b""), None), file)
        for path, file in after.items()
    ]
    found += [Pair(file, None) for file in before.values()]
    return sorted(found, key=lambda pair: pair.new or pair.old or ())


def has_same_items(old: FileTree, before: Inode, new: FileTree, after: Inode, kind: int) -> bool:
    """Whether two stored inodes have equal xattrs, or extents, without reading any data."""

    def found(tree: FileTree, inode: Inode) -> list[tuple[bytes, bytes]]:
        stored = tree.stored.items(*items.kind_range(inode.number, kind))
        return [(key[items.PREFIX.size :], value) for key, value in stored]

    return found(old, before) == found(new, after)


def _touched(old: FileTree, new: FileTree, changes: Iterable[Change]) -> Iterator[bytes]:
    for change in changes:
        if change.old_path is None:
            yield change.path
        else:
            yield from _walk(old, change.old_path)
            yield from _walk(new, change.path)


def _walk(tree: FileTree, top: bytes) -> Iterator[bytes]:
    inode = find(tree, top)
    stack = [(top, inode.number)] if inode else []
    while stack:
        path, number = stack.pop()
        yield path
        after = b""
        while tree.inode(number).is_directory and (
            found := namespace.entries(tree, tree.inode(number), after)
        ):
            stack += [(path + b"/" + name, child) for name, child in found]
            after = found[-1][0]
