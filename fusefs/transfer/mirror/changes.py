"""Every path that a copy of a tree touched, at a cost that follows the change.

Unlike a diff, this counts times and hard links, and spells out what a renamed folder holds.
"""

import stat
from collections import defaultdict
from collections.abc import Generator, Iterable

from fusefs.fs.records.inode import Inode
from fusefs.fs.tree import repositories
from fusefs.fs.tree.image import differing_inodes
from fusefs.fs.tree.same import Answer, has_same_data
from fusefs.transfer.mirror import units
from fusefs.transfer.mirror.path_tree import PathTree, is_same

Paths = Generator[None, None, list[bytes]]

_ITEMS_PER_PAUSE = 8


def touched(old: PathTree, new: PathTree) -> Paths:
    found: set[bytes] = set()
    moved: list[tuple[PathTree, bytes]] = []
    for number, items in differing_inodes(old.files.stored, new.files.stored):
        before, after = old.paths_of(number), new.paths_of(number)
        found.update(before, after)
        if before and after and before != after and old.is_folder(before[0]):
            moved += [(old, before[0]), (new, after[0])]
        yield from (None for count, _ in enumerate(items) if not count % _ITEMS_PER_PAUSE)
    for tree, top in moved:
        for path in tree.below(top):
            found.add(path)
            yield
    paths = []
    for path in sorted(found):
        if (yield from _is_touched(path, old, new)):
            paths.append(path)
        yield
    return paths


def _is_touched(path: bytes, old: PathTree, new: PathTree) -> Answer:
    before, after = old.find(path), new.find(path)
    if before is None or after is None:
        return before is not after
    is_replaced = before.number != after.number and not after.is_directory
    if is_replaced or before.mtime_ns != after.mtime_ns:
        return True
    return not (yield from is_same(path, old, new))


def any_matters(paths: Iterable[bytes], old: PathTree, new: PathTree) -> Answer:
    """None does if a temporary file only moved a folder's time, or git refreshed its index."""
    for path in paths:
        yield
        if repositories.is_shared_index(path):
            continue
        if not (yield from is_same(path, old, new)):
            return True
        before, after = old.find(path), new.find(path)
        if not (before and after) or after.is_directory or repositories.is_index(path):
            continue
        if (before.mtime_ns, before.nlink) != (after.mtime_ns, after.nlink):
            return True
    return False


def scope(
    paths: list[bytes], old: PathTree, new: PathTree
) -> Generator[None, None, tuple[set[bytes], set[bytes]]]:
    """What a merge of these paths reads of the folder: paths alone, and paths with all below."""
    alone, whole, numbers = set(paths), set(), set()
    for path in paths:
        alone.update(it for it in units.beside(path) if not _is_untouched_database(it, old))
        inode = new.find(path)
        if inode is None or not inode.is_directory:
            whole.add(path)
        if inode and not inode.is_directory and inode.number not in numbers:
            numbers.add(inode.number)
            whole.update(old.paths_of(inode.number), new.paths_of(inode.number))
        repository = repositories.repository_of(path)
        if repository and repository not in whole and not (yield from is_same(path, old, new)):
            # Of one that a trial sees live, the rest has no earlier state to be compared with.
            top = old.find(repository)
            whole.update([] if top and top.is_hollow else [repository])
        yield
    return alone - whole, whole


def _is_untouched_database(path: bytes, base: PathTree) -> bool:
    """A lazy base lacks it, so it would pass for a new file, which force would delete."""
    folder = base.find(path.rpartition(b"/")[0])
    return bool(folder and folder.is_hollow) and units.top_of(path) == path and not base.find(path)


def renames(
    paths: list[bytes], old: PathTree, new: PathTree
) -> Generator[None, None, list[tuple[bytes, bytes]]]:
    """Each old name with its new one. A copy with the original's time counts, as `mv` makes one."""
    left: dict[bytes, Inode] = {}
    by_number: defaultdict[int, list[bytes]] = defaultdict(list)
    by_stamp: dict[tuple[int, int], bytes] = {}
    arrived, found = [], []
    for path in paths:
        before, after = old.find(path), new.find(path)
        if before and not (after and after.number == before.number):
            left[path] = before
            by_number[before.number].append(path)
            if stat.S_ISREG(before.mode) and before.size:
                by_stamp[before.size, before.mtime_ns] = path
        if after and not (before and after.number == before.number):
            arrived.append((path, after))
        yield
    for path, inode in arrived:
        if sources := by_number.get(inode.number):
            found += [(source, path) for source in sources]
            del sources[1:]
        else:
            source = by_stamp.get((inode.size, inode.mtime_ns), path)
            if source != path and (yield from has_same_data(old, left[source], new, inode)):
                found.append((source, path))
        yield
    return found
