"""What the snapshots have below a path that is gone now."""

import errno
from collections.abc import Generator, Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage, snapshots
from fusefs.fs.history.lazy import require_whole
from fusefs.fs.history.versions import NEVER_THERE, PathVersion, TreePath, version_of
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.tree.image import ImageTree, Locator, frozen
from fusefs.fs.tree.relative_paths import below
from fusefs.fs.tree.resolve import Finder, find
from fusefs.jobs import paced
from fusefs.storage import BTree

_INODES_PER_STEP = 128


class DeletedPath(PathVersion):
    path: bytes


def deleted(fs: FileSystem, place: TreePath) -> Generator[None, None, list[DeletedPath]]:
    """The latest losses first. A file that was only renamed, or replaced by another, is none."""
    with (
        frozen(fs, require_whole(fs, place.tree)) as present,
        lineage.in_turn(fs, _past_of(fs, present.record), present.stored) as pairs,
    ):
        search = _LostPaths(present, place.path)
        is_known = bool(find(ImageTree(present), place.path))
        for previous, tree in pairs:
            yield from paced(search.add(previous, tree), _INODES_PER_STEP)
            is_known = is_known or bool(find(ImageTree(tree), place.path))
            yield
    if not is_known:
        raise OSError(errno.ENOENT, NEVER_THERE)
    return sorted(search.found.values(), key=lambda it: (-it["created_ns"], it["path"].split(b"/")))


def _past_of(fs: FileSystem, tree: TreeRecord) -> list[TreeRecord]:
    """Newest first. What another branch has made was never here to be lost."""
    branches = {it.tree_id for it in fs.batch.catalog.records(Kind.BRANCH)}

    def is_past(record: TreeRecord) -> bool:
        if record.source_id in branches:
            return record.source_id == tree.tree_id
        if fs.batch.catalog.host_base(record.tree_id):  # Its paths are those of the host.
            return False
        # Format 1 records no sources, so there any snapshot may be a branch's own.
        is_unknown = fs.store.header.version == 1
        return tree.kind is Kind.MAIN or is_unknown or record.tree_id < tree.tree_id

    return [it for it in snapshots.records(fs, Kind.SNAPSHOT)[::-1] if is_past(it)]


class _LostPaths:
    def __init__(self, present: FileTree, top: bytes) -> None:
        self.found: dict[bytes, DeletedPath] = {}
        self._present, self._top = present, top
        self._finder = Finder(ImageTree(present))
        self._settled: set[int] = set()  # Inodes whose older names do not matter.

    def add(self, previous: BTree, tree: FileTree) -> Generator[None, None, None]:
        locator = Locator(tree)
        for number, group in lineage.new_items(previous, tree.stored):
            yield from (None for _ in group)
            now = None if number in self._settled else self._present.find(number)
            if number in self._settled or (now and now.nlink):
                continue
            for path in self._lost_paths(locator, number):
                version = version_of(tree.record, tree.inode(number))
                self.found.setdefault(path, {"path": path, **version})

    def _lost_paths(self, locator: Locator, number: int) -> Iterator[bytes]:
        for folder, name in locator.links(number):
            path = locator.path((folder, name))
            if below(path, self._top) is not None:
                self._settled.add(number)
                entry = self._present.stored.get(items.prefix(folder, items.ENTRY) + name)
                if not (entry or self._finder.find(path)):
                    yield path
