"""Choosing among the changes of a diff, and folding a whole new or deleted folder into one."""

import errno
import os
import posixpath
import stat
from collections import Counter
from collections.abc import Iterator, Sequence

from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.diff import PathChange
from fusefs.patterns import without_backtracking


class Selection:
    """What lies in any of `paths`, or anywhere if there are none, and matches no exclusion."""

    def __init__(self, paths: Sequence[bytes], excludes: Sequence[bytes]) -> None:
        self.paths = [from_top(path) for path in paths]
        # The folder that was last looked at, with a slash. None above it is excluded.
        self._folder, self._is_folder_excluded = b"", False
        self._excludes = None
        if excludes:
            from pathspec import GitIgnoreSpec

            lines = [os.fsdecode(each[each.startswith(b"./") :]) for each in excludes]
            try:
                self._excludes = GitIgnoreSpec.from_lines(lines)
            except Exception:  # Its own errors and those of `re`, which vary with the version.
                remedy = "write it as in .gitignore, like '*.pyc' or 'build/'"
                raise refuse(errno.EINVAL, f"a pattern is malformed: {remedy}") from None
            for pattern in self._excludes.patterns:
                if regex := getattr(pattern, "regex", None):
                    pattern.regex = without_backtracking(regex)  # type: ignore[assignment]

    def takes(self, change: PathChange) -> bool:
        """A rename counts at both ends, and so does that of a folder above a chosen path."""
        if not (self.paths or self._excludes):
            return True
        is_folder = stat.S_ISDIR(change.new_mode or change.old_mode or 0)
        return any(
            self.takes_path(path, is_folder)
            or (change.old_path and any(path in folders_above(chosen) for chosen in self.paths))
            for path in (change.path, change.old_path)
            if path
        )

    def takes_path(self, path: bytes, is_folder: bool = False) -> bool:
        if self.paths and not any(
            chosen in (b".", path) or path.startswith(chosen + b"/") for chosen in self.paths
        ):
            return False
        if self._excludes is None or path == b".":
            return True
        matches = self._excludes.match_file
        while not path.startswith(self._folder):
            self._folder = self._folder[: self._folder.rfind(b"/", 0, -1) + 1]
            self._is_folder_excluded = False
        while not self._is_folder_excluded and (end := path.find(b"/", len(self._folder)) + 1):
            self._folder = path[:end]
            self._is_folder_excluded = matches(os.fsdecode(self._folder))
        return not (self._is_folder_excluded or matches(os.fsdecode(path) + "/" * is_folder))


def from_top(path: bytes) -> bytes:
    """A path as a PathChange has it."""
    return posixpath.normpath(b"/" + path.lstrip(b"/"))[1:] or b"."


def folders_above(path: bytes) -> Iterator[bytes]:
    """From the top down, short of the root."""
    end = 0
    while (end := path.find(b"/", end + 1)) > 0:
        yield path[:end]


def fold(changes: Sequence[PathChange], least: int = 1) -> list[tuple[PathChange, int]]:
    """Each change, with how many files it stands for besides itself.

    An added or deleted folder stands for what was added or deleted in it, if that is at least
    `least` files.
    """
    folders = {
        (change.status, change.path)
        for change in changes
        if change.status in "AD" and stat.S_ISDIR(change.new_mode or change.old_mode or 0)
    }

    def top_of(change: PathChange) -> tuple[str, bytes] | None:
        keys = ((change.status, folder) for folder in folders_above(change.path))
        return next((key for key in keys if key in folders), None)

    tops = [top_of(change) for change in changes]
    counts = Counter(
        top
        for change, top in zip(changes, tops, strict=True)
        if top and (change.status, change.path) not in folders
    )
    folded: dict[object, int] = {top: count for top, count in counts.items() if count >= least}
    return [
        (change, folded.get((change.status, change.path), 0))
        for change, top in zip(changes, tops, strict=True)
        if top not in folded
    ]
