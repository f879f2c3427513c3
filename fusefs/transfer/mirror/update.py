"""Making chosen paths of a tree equal to those of a host folder, or of another tree."""

import errno
import posixpath
import stat
from collections.abc import Iterable, Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes
from fusefs.fs.tree import copy as copying
from fusefs.fs.tree.entry import Entry, entry_of
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.transfer.mirror.path_tree import PathTree
from fusefs.transfer.notes import Notes
from fusefs.transfer.tree_writer import TreeWriter


def update(tree: FileTree, removed: Iterable[bytes], entries: Iterable[Entry]) -> Iterator[int]:
    """Yield how many bytes each step wrote. A removed folder takes all that it holds with it."""
    for path in removed:
        yield from remove(tree, path)
    writer = TreeWriter(tree, 0, 0, Notes())
    yield from writer.write(entries, b"", with_top=True)


def remove(tree: FileTree, top: bytes) -> Iterator[int]:
    if not top:
        raise OSError(errno.EINVAL, "the top of a tree cannot be removed")
    view, (above, name) = PathTree(tree), posixpath.split(top)
    if view.find(top) and (folder := view.find(above)):
        yield from copying.remove(ImageWriter(tree), folder, name)


def copy(source: FileTree, tree: FileTree, paths: list[bytes]) -> Iterator[int]:
    """The folders above the paths keep their times."""
    view, target = PathTree(source), PathTree(tree)
    paths = sorted(paths, key=lambda path: path.split(b"/"))
    times_ns = {}
    for path in set(map(posixpath.dirname, paths)).difference(paths):
        if folder := target.find(path):
            times_ns[folder.number] = folder.mtime_ns
        yield 0

    def entries() -> Iterator[Entry]:
        firsts: dict[int, bytes] = {}
        for path in paths:
            if inode := view.find(path):
                first = firsts.setdefault(inode.number, path)
                if first == path:
                    yield entry_of(view, inode, path)
                else:
                    yield Entry(path, stat.S_IFREG, 0, 0, 0, 0, same_as=first)

    yield from update(tree, (path for path in paths if not view.is_folder(path)), entries())
    for number, mtime_ns in times_ns.items():
        if folder := tree.find(number):
            attributes.change(tree, folder, mtime_ns=mtime_ns)
        yield 0
