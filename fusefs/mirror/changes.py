"""Every path that a fork touched, at a cost that follows the change.

Unlike a diff, this counts times and hard links, and spells out what a renamed folder holds.
"""

from fusefs.fs.tree import repositories
from fusefs.fs.tree.image import differing_inodes
from fusefs.mirror.path_tree import PathTree, is_same


def touched(old: PathTree, new: PathTree) -> list[bytes]:
    found: set[bytes] = set()
    moved: list[tuple[PathTree, bytes]] = []
    for number, _ in differing_inodes(old.files.stored, new.files.stored):
        before, after = old.paths_of(number), new.paths_of(number)
        found.update(before, after)
        if before and after and before != after and old.is_folder(before[0]):
            moved += [(old, before[0]), (new, after[0])]
    for view, path in moved:
        found.update(view.below(path))
    return sorted(path for path in found if _is_touched(path, old, new))


def _is_touched(path: bytes, old: PathTree, new: PathTree) -> bool:
    before, after = old.find(path), new.find(path)
    if before is None or after is None:
        return before is not after
    is_replaced = before.number != after.number and not after.is_directory
    return is_replaced or before.mtime_ns != after.mtime_ns or not is_same(path, old, new)


def matters(path: bytes, old: PathTree, new: PathTree) -> bool:
    """It does not if a temporary file only moved a folder's time, or git refreshed its index."""
    before, after = old.find(path), new.find(path)
    if repositories.is_shared_index(path):
        return False
    if not is_same(path, old, new):
        return True
    if before is None or after is None or after.is_directory or repositories.is_index(path):
        return False
    return (before.mtime_ns, before.nlink) != (after.mtime_ns, after.nlink)


def scope(paths: list[bytes], old: PathTree, new: PathTree) -> tuple[list[bytes], list[bytes]]:
    """What a merge of these paths reads of the folder: paths alone, and paths with all below."""
    alone, whole = set(paths), set()
    numbers = set()
    for path in paths:
        inode = new.find(path)
        if inode is None or not inode.is_directory:
            whole.add(path)
        if inode and not inode.is_directory:
            numbers.add(inode.number)
        repository = repositories.repository_of(path)
        if repository and repository not in whole and not is_same(path, old, new):
            whole.add(repository)
    for number in numbers:
        alone.update(old.paths_of(number), new.paths_of(number))
    return sorted(alone - whole), sorted(whole)
