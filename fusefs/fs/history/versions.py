"""The versions that the snapshots hold of one path."""

import errno
import posixpath
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple, TypedDict

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.locate import split_tree
from fusefs.fs.posix import namespace, paths
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.image import ImageTree, frozen
from fusefs.fs.tree.relative_paths import from_top
from fusefs.fs.tree.resolve import find, resolve
from fusefs.fs.tree.same import same_at

NEVER_THERE = "neither the tree nor any snapshot has it: check the path"
_MAX_LOOKALIKES = 4


class TreePath(NamedTuple):
    tree: FileTree
    path: bytes  # From the top, as a diff has it.


class PathVersion(TypedDict):
    snapshot: bytes  # The newest that holds it.
    created_ns: int
    mode: int
    size: int  # For a folder, its number of entries.
    mtime_ns: int


def version_of(snapshot: TreeRecord, inode: Inode) -> PathVersion:
    return {
        "snapshot": snapshot.name,
        "created_ns": snapshot.created_ns,
        "mode": inode.mode,
        "size": inode.size,
        "mtime_ns": inode.mtime_ns,
    }


def place_of(fs: FileSystem, root: FileTree, path: bytes) -> TreePath:
    """Symlinks are followed as far as the path's folders still exist, but not at its end."""
    tree, inner = split_tree(fs, root, path)
    folder, rest = posixpath.split(inner.rstrip(b"/"))
    while folder.strip(b"/"):
        with suppress(FileNotFoundError, NotADirectoryError):
            if (inode := resolve(ImageTree(tree), folder)).is_directory:
                folder = paths.path_of(tree, inode.number)
                break
        folder, name = posixpath.split(folder)
        rest = name + b"/" + rest
    inner = from_top(folder + b"/" + rest)
    if inner.partition(b"/")[0] in namespace.RESERVED_NAMES:
        raise OSError(errno.EINVAL, "it lies in no tree: give a file or folder", path)
    return TreePath(tree, inner)


def log(fs: FileSystem, place: TreePath) -> Generator[None, None, list[PathVersion]]:
    """Newest first. A file that came back with its old time, as by a restore, is listed once."""
    versions: list[PathVersion] = []
    alike: dict[tuple[int, ...], list[ImageTree]] = defaultdict(list)
    with ExitStack() as guards:
        previous: list[ImageTree] = []
        for tree in _guarded(fs, snapshots.records(fs, Kind.SNAPSHOT)[::-1], guards):
            yield
            if not (inode := find(tree, place.path)):
                continue
            facts = (inode.mode, inode.size, inode.mtime_ns)
            for other in previous + ([] if inode.is_directory else alike[facts][-_MAX_LOOKALIKES:]):
                if (yield from same_at(tree, other, place.path)):
                    break
            else:
                versions.append(version_of(tree.files.record, inode))
                alike[facts].append(tree)
            previous = [tree]
    if not (versions or find(ImageTree(place.tree), place.path)):
        raise OSError(errno.ENOENT, NEVER_THERE, b"/" + place.path)
    return versions


def newest_other(
    fs: FileSystem, place: TreePath, unit: Sequence[bytes] = ()
) -> Generator[None, None, TreeRecord]:
    """The newest snapshot in which the path, or any of its `unit`, differs from now.

    Those of its own tree come first.
    """
    tree_id, is_held = place.tree.record.tree_id, False
    records = snapshots.records(fs, Kind.SNAPSHOT)[::-1]
    records.sort(key=lambda record: (record.source_id != tree_id, bool(record.source_id)))
    with frozen(fs, place.tree) as present, ExitStack() as guards:
        previous = ImageTree(present)  # Each is the same as the present, and nearer to the next.
        for tree in _guarded(fs, records, guards):
            yield
            if find(tree, place.path):
                for path in unit or [place.path]:
                    if not (yield from same_at(tree, previous, path)):
                        return tree.files.record
                previous, is_held = tree, True
    problem = "every snapshot that has it has it as it is now" if is_held else "no snapshot has it"
    raise OSError(errno.ENOENT, f"{problem}: check the path, or see `fusefs log`")


def _guarded(fs: FileSystem, records: list[TreeRecord], guards: ExitStack) -> Iterator[ImageTree]:
    """The snapshots that are still there when their turn comes. Each then stays readable."""
    for record in records:
        if fs.batch.catalog.get(record.kind, record.name) == record:
            guards.enter_context(fs.store.guard(record.root))
            yield ImageTree(FileTree(fs.batch, record))
