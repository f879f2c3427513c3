"""Paths that make sense only together, so that a merge takes them all from one side.

They are a repository's own folder, a database with its side files, and the ends of a rename.
"""

import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator

from fusefs import databases
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import is_valid_name
from fusefs.fs.tree import repositories
from fusefs.mirror.path_tree import PathTree, has_same_contents, has_same_data
from fusefs.transfer.entry import ancestors


def top_of(path: bytes) -> bytes:
    """The repository or the database that a path belongs to. Any file may be a database."""
    return repositories.repository_of(path) or databases.database_of(path)


def beside(path: bytes) -> list[bytes]:
    """The other names that may belong to the same database."""
    if repositories.repository_of(path):
        return []
    unit = databases.unit_of(path)
    return [it for it in unit if it != path and is_valid_name(it.rpartition(b"/")[2])]


def members(top: bytes, *views: PathTree) -> set[bytes]:
    """What any of the trees holds of a unit. A file on its own is none."""
    if repositories.repository_of(top):
        return {path for view in views for path in view.below(top)}

    def is_file(path: bytes) -> bool:
        found = [inode for view in views if (inode := view.find(path))]
        return bool(found) and not any(inode.is_directory for inode in found)

    sides = set(filter(is_file, beside(top)))
    return {top, *sides} if sides and is_file(top) else set()


def alters(path: bytes, old: PathTree, new: PathTree) -> bool:
    """Whether the change of a member alters what its unit says. What a reader leaves does not."""
    if repositories.repository_of(path):
        if repositories.is_cache(path) or (repositories.is_object(path) and not old.find(path)):
            return False
    elif path != databases.database_of(path) and (
        path.endswith(b"-shm") or not any(it and it.size for it in (old.find(path), new.find(path)))
    ):
        return False
    return not has_same_contents(path, old, new)


def renames(paths: list[bytes], old: PathTree, new: PathTree) -> Iterator[tuple[bytes, bytes]]:
    """Each old name with its new one. A copy with the original's time counts, as `mv` makes one."""
    left: dict[bytes, Inode] = {}
    by_number: defaultdict[int, list[bytes]] = defaultdict(list)
    by_stamp: dict[tuple[int, int], bytes] = {}
    arrived = []
    for path in paths:
        before, after = old.find(path), new.find(path)
        if before and not (after and after.number == before.number):
            left[path] = before
            by_number[before.number].append(path)
            if stat.S_ISREG(before.mode) and before.size:
                by_stamp[before.size, before.mtime_ns] = path
        if after and not (before and after.number == before.number):
            arrived.append((path, after))
    for path, inode in arrived:
        if sources := by_number.get(inode.number):
            yield sources[0], path
            yield from ((source, path) for source in sources[1:])
            del sources[1:]
        else:
            source = by_stamp.get((inode.size, inode.mtime_ns), path)
            if source != path and has_same_data(old, left[source], new, inode):
                yield source, path


def completing(
    chosen: list[bytes], paths: list[bytes], renamed: Iterable[tuple[bytes, bytes]]
) -> list[bytes]:
    """The fewest of `paths` to choose as well, each with all below it, to split no unit."""
    known = set(paths)
    tied: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for one, other in renamed:
        tied[one].append(other)
        tied[other].append(one)
    inside: defaultdict[bytes, list[bytes]] = defaultdict(list)
    for path in known.union(tied):
        for above in (path, *ancestors(path)):
            inside[above].append(path)
    taken: set[bytes] = set()
    waiting = list(chosen)
    for top in waiting:
        for path in inside.pop(top, ()):
            if path not in taken:
                taken.add(path)
                waiting += known.intersection([*tied[path], *beside(path)])
    tops = set(waiting)
    return sorted(path for path in tops - set(chosen) if tops.isdisjoint(ancestors(path)))
