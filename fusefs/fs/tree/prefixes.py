"""Paths that cost a bounded number of bytes each, however deep they lead."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from fusefs.sorted_records import SortedRecords

_TAIL_BYTES = 512

Spot = tuple[int, bytes]  # A path of a SortedPaths. Equal paths have equal spots.


class Prefix:
    """A folder's path, with a slash after each name. Long ones start with a shared stem."""

    __slots__ = ("stem", "tail")

    def __init__(self, stem: Prefix | None, tail: bytes) -> None:
        self.stem = stem
        self.tail = tail

    def below(self, name: bytes) -> Prefix:
        prefix = Prefix(self.stem, self.tail + name + b"/")
        return Prefix(prefix, b"") if len(prefix.tail) > _TAIL_BYTES else prefix

    def path(self, name: bytes) -> bytes:
        return _spelt_out(self.stem) + self.tail + name if self.stem else self.tail + name


@lru_cache(4)  # A walk stays long below one stem.
def _spelt_out(stem: Prefix | None) -> bytes:
    parts = []
    while stem:
        parts.append(stem.tail)
        stem = stem.stem
    return b"".join(reversed(parts))


TOP = Prefix(None, b"")


class SortedPaths:
    """Very many values, each under a path with no NUL in it. They come back in order of path.

    Each stem has a part of its own, whose records hold only what follows the stem.
    """

    def __init__(self) -> None:
        self._parts = [(TOP, SortedRecords())]
        self._part_at: dict[Spot, int] = {}
        self._part_of: dict[Prefix | None, int] = {None: 0}

    def spot(self, prefix: Prefix, name: bytes) -> Spot:
        stem, unknown = prefix.stem, []
        while stem and stem not in self._part_of:
            unknown.append(stem)
            stem = stem.stem
        part = self._part_of[stem]
        for stem in reversed(unknown):
            spot = part, stem.tail
            part = self._part_of[stem] = self._part_at.setdefault(spot, len(self._parts))
            if part == len(self._parts):
                self._parts.append((Prefix(stem, b""), SortedRecords()))
                self.add(spot, b"")
        return part, prefix.tail + name

    def path(self, spot: Spot) -> bytes:
        return self._parts[spot[0]][0].path(spot[1])

    def add(self, spot: Spot, value: bytes) -> None:
        self._parts[spot[0]][1].add(spot[1] + b"\0" + value)

    def __iter__(self) -> Iterator[tuple[Spot, bytes]]:
        stack = [(0, iter(self._parts[0][1]))]
        while stack:
            part, records = stack[-1]
            for record in records:
                tail, _, value = record.partition(b"\0")
                if tail.endswith(b"/"):
                    below = self._part_at[part, tail]
                    stack.append((below, iter(self._parts[below][1])))
                    break
                yield (part, tail), value
            else:
                stack.pop()
