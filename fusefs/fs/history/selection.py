"""Choosing among the changes of a diff, and folding a whole new or deleted folder into one."""

import errno
import os
import posixpath
import stat
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.diff import PathChange
from fusefs.patterns import PatternIndex, without_backtracking

_MOST_UNFOLDED = 100


class Excludes:
    """Patterns as in a .gitignore."""

    def __init__(self, patterns: Sequence[bytes]) -> None:
        from pathspec import GitIgnoreSpec

        lines = [os.fsdecode(each[each.startswith(b"./") :]) for each in patterns]
        try:
            parsed = [GitIgnoreSpec.from_lines([line]).patterns for line in lines]
        except Exception:  # Its own errors and those of `re`, which vary with the version.
            remedy = "write it as in .gitignore, like '*.pyc' or 'build/'"
            raise refuse(errno.EINVAL, f"a pattern is malformed: {remedy}") from None
        for pattern in (pattern for each in parsed for pattern in each):
            if regex := getattr(pattern, "regex", None):
                pattern.regex = without_backtracking(regex)  # type: ignore[assignment]
        self.index = PatternIndex(lines)
        self._spec_of = lru_cache(64)(
            lambda numbers: GitIgnoreSpec([each for number in numbers for each in parsed[number]])
        )
        # The folder that was last looked at, with a slash. None above it is excluded.
        self._folder, self._is_folder_excluded = b"", False

    def leaves_out(self, path: bytes, is_folder: bool) -> bool:
        while not path.startswith(self._folder):
            self._folder = self._folder[: self._folder.rfind(b"/", 0, -1) + 1]
            self._is_folder_excluded = False
        while not self._is_folder_excluded and (end := path.find(b"/", len(self._folder)) + 1):
            self._folder = path[:end]
            self._is_folder_excluded = self._matches(self._folder)
        return self._is_folder_excluded or self._matches(path + b"/" * is_folder)

    def _matches(self, path: bytes) -> bool:
        text = os.fsdecode(path)
        return self._spec_of(self.index.may_match(text)).match_file(text)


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


def from_top(path: bytes) -> bytes:
    """A path as a PathChange has it."""
    return posixpath.normpath(b"/" + path.lstrip(b"/"))[1:] or b"."


def folders_above(path: bytes) -> Iterator[bytes]:
    """From the top down, short of the root."""
    end = 0
    while (end := path.find(b"/", end + 1)) > 0:
        yield path[:end]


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


def fold(changes: Sequence[PathChange], least: int = 1) -> list[tuple[PathChange, int]]:
    folding = Folding(least)
    for change in sorted(changes, key=lambda change: change.path):
        folding.add(change)
    return folding.rows()
