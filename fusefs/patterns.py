"""Matching users' patterns quickly, however many they are and however many wildcards they have.

pathspec and fsspec turn a pattern into a regular expression, for which `re` tries every way of
sharing a name among the stars. Here the same expression is cut at its stars, and each piece is
tried once at each place that the pieces before it can reach.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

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
