"""Choosing among the changes of a diff, by path and by pattern."""

import stat
from bisect import bisect_left
from collections.abc import Sequence

from fusefs.fs.tree.diff import PathChange
from fusefs.fs.tree.relative_paths import from_top
from fusefs.patterns import Excludes


class Selection:
    """What lies in any of `paths`, or anywhere if there are none, and matches no exclusion."""

    def __init__(self, paths: Sequence[bytes], excludes: Sequence[bytes]) -> None:
        self.paths = [from_top(path) for path in paths]
        self._tops = set() if b"." in self.paths else {path + b"/" for path in self.paths}
        self._lengths, self._sorted = set(map(len, self._tops)), sorted(self.paths)
        self._excludes = Excludes(excludes) if excludes else None

    def takes(self, change: PathChange) -> bool:
        """A rename counts at both ends, and so does that of a folder above a chosen path."""
        if not (self.paths or self._excludes):
            return True
        is_folder = stat.S_ISDIR(change.new_mode or change.old_mode or 0)
        return any(
            self.takes_path(path, is_folder) or (change.old_path and self._is_above_one(path))
            for path in (change.path, change.old_path)
            if path
        )

    def takes_path(self, path: bytes, is_folder: bool = False) -> bool:
        prefix = path + b"/"
        if self._tops and self._tops.isdisjoint(prefix[:length] for length in self._lengths):
            return False
        return not (self._excludes and path != b"." and self._excludes.leaves_out(path, is_folder))

    def _is_above_one(self, folder: bytes) -> bool:
        at = bisect_left(self._sorted, folder + b"/")
        return at < len(self._sorted) and self._sorted[at].startswith(folder + b"/")
