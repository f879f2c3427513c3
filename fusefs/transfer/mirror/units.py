"""Paths that make sense only together, so that a merge takes them all from one side.

They are a repository's own folder, a database with its side files, and the ends of a rename.
"""

from collections import defaultdict
from collections.abc import Iterable

from fusefs import databases
from fusefs.fs.records.limits import is_valid_name
from fusefs.fs.tree import repositories
from fusefs.fs.tree.relative_paths import ancestors


def top_of(path: bytes) -> bytes:
    """The repository or the database that a path belongs to. Any file may be a database."""
    return repositories.repository_of(path) or databases.database_of(path)


def beside(path: bytes) -> list[bytes]:
    """The other names that may belong to the same database."""
    if repositories.repository_of(path):
        return []
    unit = databases.unit_of(path)
    return [it for it in unit if it != path and is_valid_name(it.rpartition(b"/")[2])]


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
