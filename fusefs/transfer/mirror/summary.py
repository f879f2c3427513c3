"""A diff in few lines, for the question whether to keep it."""

from collections import Counter
from collections.abc import Generator

from fusefs.fs.history.folding import Folding
from fusefs.fs.tree import repositories
from fusefs.fs.tree.diff import changes
from fusefs.jobs import paced
from fusefs.transfer.mirror.path_tree import PathTree, is_same

Row = tuple[str, list[bytes], int]


def summarize(old: PathTree, new: PathTree, least_folded: int) -> Generator[None, None, list[Row]]:
    """Each row is a status, one or two paths, and how many files of a folder it stands for.

    A repository has a row "M" for what changed in it, and a row "d" for the objects that it lost.
    """
    folding = Folding(least_folded)
    for found in changes(old, new):
        if found:
            folding.add(found)
        else:
            yield
    return (yield from paced(_rows(folding, old, new)))


def _rows(folding: Folding, old: PathTree, new: PathTree) -> Generator[None, None, list[Row]]:
    rows: list[Row] = []
    in_repositories: Counter[tuple[str, bytes]] = Counter()
    for change, files in folding.rows():
        path, status = change.path, change.status
        top = repositories.repository_of(path)
        if (
            not (top and old.is_folder(top) and new.is_folder(top))
            or repositories.repository_of(change.old_path or path) != top
            or (status == "D" and not repositories.is_object(path))
        ):
            rows.append((status, [it for it in (change.old_path, path) if it], files))
        elif not (new.is_folder(path) or old.is_folder(path)):
            is_changed = not (yield from is_same(path, old, new))
            in_repositories["d" if status == "D" else "M", top] += is_changed
        elif files or status == "R":
            in_repositories["d" if status == "D" else "M", top] += files or 1
        yield
    rows += [(status, [top], count) for (status, top), count in in_repositories.items() if count]
    return sorted(rows, key=lambda row: row[1][-1])
