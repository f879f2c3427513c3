"""A diff in few lines, for the question whether to keep it."""

from collections import Counter

from fusefs.fs.history.selection import fold
from fusefs.fs.tree import repositories
from fusefs.fs.tree.diff import PathChange
from fusefs.mirror.path_tree import PathTree, is_same


def summarize(
    changes: list[PathChange], old: PathTree, new: PathTree, least_folded: int
) -> list[tuple[str, list[bytes], int]]:
    """Each row is a status, one or two paths, and how many files of a folder it stands for.

    A repository has a row "M" for what changed in it, and a row "d" for the objects that it lost.
    """
    rows: list[tuple[str, list[bytes], int]] = []
    in_repositories: Counter[tuple[str, bytes]] = Counter()
    for change, files in fold(changes, least_folded):
        path, status = change.path, change.status
        top = repositories.repository_of(path)
        if (
            not (top and old.is_folder(top) and new.is_folder(top))
            or repositories.repository_of(change.old_path or path) != top
            or (status == "D" and not repositories.is_object(path))
        ):
            rows.append((status, [it for it in (change.old_path, path) if it], files))
        elif not (new.is_folder(path) or old.is_folder(path)):
            in_repositories["d" if status == "D" else "M", top] += not is_same(path, old, new)
        elif files or status == "R":
            in_repositories["d" if status == "D" else "M", top] += files or 1
    rows += [(status, [top], count) for (status, top), count in in_repositories.items() if count]
    return sorted(rows, key=lambda row: row[1][-1])
