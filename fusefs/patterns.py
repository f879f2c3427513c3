"""Matching users' patterns quickly, however many they are and however many wildcards they have.

pathspec and fsspec turn a pattern into a regular expression, for which `re` tries every way of
sharing a name among the stars. Here the same expression is cut at its stars, and each piece is
tried once at each place that the pieces before it can reach.
"""

import errno
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

_ATOM = re.compile(
    r"\(\?:\.\+/\)\?|\(\?:/\.\+\)\?|\[\^/\][*+]|\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|.", re.DOTALL
)
_RUNS = ("[^/]*", ".*")
# The pieces of each wildcard, and whether all of them together may be left out.
_WILDCARDS = {
    "[^/]*": (["[^/]*"], False),
    "[^/]+": (["[^/]", "[^/]*"], False),
    "(?:.+/)?": ([".", ".*", "/"], True),
    "(?:/.+)?": (["/.", ".*"], True),
}
_FEW_WILDCARDS = 2  # With these `re` is quicker, and at worst quadratic.
_PLAIN_NAME = re.compile(r"(?!\s)[^*?\[\\]+(?<!\s)")


class Excludes:
    """Patterns as in a .gitignore."""

    def __init__(self, patterns: Sequence[bytes]) -> None:
        from pathspec import GitIgnoreSpec

        lines = [os.fsdecode(each[each.startswith(b"./") :]) for each in patterns]
        try:
            parsed = [GitIgnoreSpec.from_lines([line]).patterns for line in lines]
        except Exception:  # Its own errors and those of `re`, which vary with the version.
            remedy = "write it as in .gitignore, like '*.pyc' or 'build/'"
            raise OSError(errno.EINVAL, f"a pattern is malformed: {remedy}") from None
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


class PatternIndex:
    """Lines of a .gitignore, each under the rarest name in it that has no wildcard."""

    def __init__(self, lines: Sequence[str]) -> None:
        parts = (line.removeprefix("!").split("/") for line in lines)
        names = [list(filter(_PLAIN_NAME.fullmatch, each)) for each in parts]
        counts = Counter(name for each in names for name in each)
        self._under: dict[str, list[int]] = {}
        for index, each in enumerate(names):
            self._under.setdefault(min(each, key=counts.__getitem__, default=""), []).append(index)

    def may_match(self, path: str) -> tuple[int, ...]:
        """The numbers of the lines that are worth trying, in order."""
        names = filter(self._under.__contains__, {"", *path.split("/")})
        return tuple(sorted(index for name in names for index in self._under[name]))


class Stepwise:
    """Stands in for a compiled expression. A match has the groups of the last piece."""

    def __init__(self, regex: re.Pattern[str], atoms: list[str]) -> None:
        self.pattern = regex.pattern
        self._stages: list[tuple[list[re.Pattern[str]], bool]] = []
        fixed = ""
        for atom in atoms:
            if atom not in _WILDCARDS:
                fixed += atom
                continue
            for pieces, is_optional in (([fixed] if fixed else [], False), _WILDCARDS[atom]):
                compiled = [re.compile(piece, regex.flags) for piece in pieces]
                self._stages.append((compiled, is_optional))
            fixed = ""
        self._last = re.compile(fixed, regex.flags)

    def match(self, text: str) -> re.Match[str] | None:
        places = {0}
        for pieces, is_optional in self._stages:
            reached = places
            for piece in pieces:
                reached = _ends(piece, text, reached)
            if not (places := places | reached if is_optional else reached):
                return None
        tries = (self._last.match(text, place) for place in sorted(places, reverse=True))
        return next(filter(None, tries), None)

    search = match  # Each expression with a wildcard is anchored.


def without_backtracking(regex: re.Pattern[str]) -> re.Pattern[str] | Stepwise:
    atoms = _ATOM.findall(regex.pattern)
    is_quick = sum(atom in _WILDCARDS for atom in atoms) <= _FEW_WILDCARDS
    return regex if is_quick else Stepwise(regex, atoms)


def _ends(piece: re.Pattern[str], text: str, starts: Iterable[int]) -> set[int]:
    ends: set[int] = set()
    is_run = piece.pattern in _RUNS
    for start in sorted(starts):
        if not (is_run and start in ends) and (found := piece.match(text, start)):
            ends.update(range(start if is_run else found.end(), found.end() + 1))
    return ends
