"""A diff in few lines, for the question whether to keep it."""

from collections import Counter

from fusefs.fs.history.diff import Change
from fusefs.fs.history.selection import fold
from fusefs.mirror import repositories
from fusefs.mirror.view import View, is_same


def summarize(
    changes: list[Change], old: View, new: View, least_folded: int
) -> list[tuple[str, list[bytes], int]]:
    """Each row is a status, one or two paths, and how many files of a folder it stands for."""
    rows = []
    in_repositories: Counter[bytes] = Counter()
    for change, files in fold(changes, least_folded):
        path = change.path
        top = repositories.repository_of(path)
        if top and old.is_folder(top) and new.is_folder(top):
            if not (new.is_folder(path) or old.is_folder(path)):
                in_repositories[top] += not is_same(path, old, new)
            elif files or change.status == "R":
                in_repositories[top] += files or 1
        else:
            rows.append((change.status, [it for it in (change.old_path, path) if it], files))
    rows += [("M", [top], count) for top, count in in_repositories.items() if count]
    return sorted(rows, key=lambda row: row[1][-1])
