"""Showing a whole new or deleted folder as one change."""

import stat
from collections import Counter

from fusefs.fs.tree.diff import PathChange
from fusefs.fs.tree.relative_paths import folders_above

_MOST_UNFOLDED = 100


class Folding:
    """An added or deleted folder stands for what was added or deleted in it.

    That takes at least `least` files, or very many folders. What is folded is only counted.
    """

    def __init__(self, least: int) -> None:
        self._least = least
        self._rows: list[tuple[PathChange, tuple[str, bytes] | None]] = []
        self._entries: dict[tuple[str, bytes], int] = {}  # In each of the outermost such folders.
        self._files: Counter[tuple[str, bytes]] = Counter()

    def add(self, change: PathChange) -> None:
        """A folder must come before what is in it."""
        is_folder = stat.S_ISDIR(change.new_mode or change.old_mode or 0)
        keys = ((change.status, folder) for folder in folders_above(change.path))
        if top := next((key for key in keys if key in self._entries), None):
            self._entries[top] += 1
            self._files[top] += not is_folder
        elif is_folder and change.status in "AD":
            self._entries[change.status, change.path] = 0
        if not (top and self._is_folded(top)):
            self._rows.append((change, top))

    def rows(self) -> list[tuple[PathChange, int]]:
        """Each change, with how many files it stands for besides itself."""
        counts = {top: self._files[top] for top in self._entries if self._is_folded(top)}
        return [
            (change, counts.get((change.status, change.path), 0))
            for change, top in self._rows
            if top not in counts
        ]

    def _is_folded(self, top: tuple[str, bytes]) -> bool:
        return self._files[top] >= self._least or self._entries[top] > _MOST_UNFOLDED
