"""Which lines differ between two texts, in a time that follows their length.

Myers's search finds the fewest edits, but its cost is their square, so it is given a budget. A part
that exceeds it is cut at lines, and then at runs of lines, that each side has just once, as in a
patience diff. What is still too hard is searched a stretch at a time. The edits are then still
right, but may not be the fewest. It yields every few lines, since a daemon has requests to answer.
"""

from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import chain, count, islice
from typing import NamedTuple, TypeVar

_RUN_LINES = (1, 6, 32)
_WORK_PER_LINE = 64
_MOST_SEARCH = 1 << 19
_STRETCH_WORK = 512
_PIECE_LINES = 128

_Item = TypeVar("_Item")
_Match = tuple[int, int]  # Where a line is in the old text, and in the new.
_Way = tuple[int, int, int, "_Way | None"]


class LineEdit(NamedTuple):
    """`old[old_start:old_end]` became `new[new_start:new_end]`. Either may be empty."""

    old_start: int
    old_end: int
    new_start: int
    new_end: int


def line_edits(old: Sequence[bytes], new: Sequence[bytes]) -> Generator[None, None, list[LineEdit]]:
    """In order, with at least one unchanged line between any two."""
    in_new: set[bytes] = set()
    for lines in pieces(new):
        in_new.update(lines)
        yield
    # A line that only one side has is an edit whatever else is.
    numbers: dict[bytes, int] = {}
    for piece in pieces(enumerate(old)):
        numbers.update({line: at for at, line in piece if line in in_new})
        yield
    old_at, a = yield from _numbered(old, numbers)
    new_at, b = yield from _numbered(new, numbers)
    is_old, is_new = bytearray([1]) * len(old) + b"\0", bytearray([1]) * len(new) + b"\0"
    for done, match in enumerate(_matches(a, b, _RUN_LINES)):
        if match:
            is_old[old_at[match[0]]] = is_new[new_at[match[1]]] = 0
        if not (match and done % _PIECE_LINES):
            yield
    yield from _slide(old, is_old, is_new)
    yield from _slide(new, is_new, is_old)
    gone, come = _runs(is_old), _runs(is_new)
    edits, old_count, new_count = [], 0, 0
    old_next, new_next = next(gone, None), next(come, None)
    while old_next or new_next:
        kept = min(run[0] for run in (old_next, new_next) if run)
        old_run, new_run = (kept + old_count,) * 2, (kept + new_count,) * 2
        if old_next and old_next[0] == kept:
            old_run, old_next = old_next[1:], next(gone, None)
        if new_next and new_next[0] == kept:
            new_run, new_next = new_next[1:], next(come, None)
        edits.append(LineEdit(*old_run, *new_run))
        old_count, new_count = old_run[1] - kept, new_run[1] - kept
        yield
    return edits


def gathered(items: Iterable[_Item]) -> Generator[None, None, list[_Item]]:
    """A list, made in short steps."""
    found: list[_Item] = []
    for piece in pieces(items):
        found += piece
        yield
    return found


def pieces(items: Iterable[_Item]) -> Iterator[list[_Item]]:
    rest = iter(items)
    while piece := [*islice(rest, _PIECE_LINES)]:
        yield piece


def _numbered(
    lines: Sequence[bytes], numbers: dict[bytes, int]
) -> Generator[None, None, tuple[list[int], list[int]]]:
    """Where the lines that have a number are, and those numbers."""
    places: list[int] = []
    found: list[int] = []
    for piece in pieces(enumerate(lines)):
        places += [at for at, line in piece if line in numbers]
        found += [numbers[line] for _, line in piece if line in numbers]
        yield
    return places, found


def _runs(is_edited: bytearray) -> Iterator[tuple[int, int, int]]:
    """For each run of edited lines, the number of unedited ones before it, its start and end."""
    kept = end = 0
    while (start := is_edited.find(1, end)) >= 0:
        kept += start - end
        end = is_edited.find(0, start)
        yield kept, start, end


def _slide(
    lines: Sequence[bytes], is_edited: bytearray, is_other_edited: bytearray
) -> Iterator[None]:
    """Among repeated lines, a run may lie in several places. Choose as git does, or merges differ.

    It joins the runs that it can reach, and lies opposite an edit of the other text, or else last.
    """
    opposite = set((yield from gathered(kept for kept, _, _ in _runs(is_other_edited))))
    kept = end = 0
    while (start := is_edited.find(1, end)) >= 0:
        kept += start - end
        end, size = is_edited.find(0, start), 0
        while size != end - start:
            size = end - start
            yield None
            while start and lines[start - 1] == lines[end - 1]:
                is_edited[start - 1], is_edited[end - 1] = 1, 0
                start, end, kept = is_edited.rfind(0, 0, start) + 1, end - 1, kept - 1
                yield None
            best = end if kept in opposite else None
            while end < len(lines) and lines[start] == lines[end]:
                is_edited[start], is_edited[end] = 0, 1
                start, end, kept = start + 1, is_edited.find(0, end), kept + 1
                best = end if kept in opposite else best
                yield None
        while best and end > best:
            start, end, kept = start - 1, end - 1, kept - 1
            is_edited[start], is_edited[end] = 1, 0
            yield None


def _matches(a: list[int], b: list[int], runs: Sequence[int]) -> Iterator[_Match | None]:
    """None is a pause."""
    if not (a and b):
        return
    size = len(a) + len(b)
    found, x, y = yield from _search(a, b, 0, 0, min(_WORK_PER_LINE * size, _MOST_SEARCH + size))
    if (x, y) == (len(a), len(b)):
        yield from found
        return
    for tried, run in enumerate(runs, 1):
        if anchors := (yield from _anchors(a, b, run)):
            x = y = 0
            for x_end, y_end in (*anchors, (len(a), len(b))):
                between = _matches(a[x:x_end], b[y:y_end], runs[tried:])
                yield from (it and (x + it[0], y + it[1]) for it in between)
                if x_end < len(a):
                    yield x_end, y_end
                x, y = x_end + 1, y_end + 1
            return
    yield from found
    while x < len(a) and y < len(b):
        found, x, y = yield from _search(a, b, x, y, _STRETCH_WORK)
        yield from found


def _search(
    a: list[int], b: list[int], x: int, y: int, work: int
) -> Generator[None, None, tuple[Iterator[_Match], int, int]]:
    """The matches on the best way from (x, y), and how far that got with so much work."""
    a_end, b_end = len(a), len(b)
    # A way is its end, where its last matches begin, and the way before them.
    best: _Way = (x, y, x, None)
    ways = [best]  # With one more edit in each round, and one to a diagonal.
    while work >= 0 and best[0] + best[1] < a_end + b_end:
        longer: list[_Way] = []
        for x, y, start, before in ways:
            while x < a_end and y < b_end and a[x] == b[y]:
                x += 1
                y += 1
                if not x % _PIECE_LINES:
                    yield
            work -= 1 + x - start
            way = (x, y, start, before) if x > start else before
            if x + y > best[0] + best[1]:
                best = x, y, start, before
            if work < 0:
                break
            # An added line, which competes with the deleted one of the diagonal before.
            is_rival = longer and longer[-1][0] - longer[-1][1] == x - y - 1
            if y < b_end and not is_rival:
                longer.append((x, y + 1, x, way))
            elif y < b_end and longer[-1][0] <= x:
                longer[-1] = x, y + 1, x, way
            if x < a_end:
                longer.append((x + 1, y, x + 1, way))
        ways = longer
        yield
    found: list[Iterator[_Match]] = []
    way = best
    while way:
        x, y, start, way = way
        found.append(zip(range(start, x), count(y - x + start)))
    return chain.from_iterable(reversed(found)), best[0], best[1]


def _anchors(a: list[int], b: list[int], run: int) -> Generator[None, None, list[_Match]]:
    """The longest series, in order on both sides, of runs of lines that each side has once."""
    in_a = yield from _lone_runs(a, run)
    in_b = yield from _lone_runs(b, run)
    tails: list[int] = []  # The least y that ends a series of each length.
    pairs = []
    for piece in pieces(in_a.items()):
        for key, x in piece:
            if x >= 0 and (y := in_b.get(key, -1)) >= 0 and a[x] == b[y]:
                pairs.append((x, y, length := bisect_left(tails, y)))
                tails[length : length + 1] = [y]
        yield
    series: list[_Match] = []
    for some in pieces(reversed(pairs)):
        for x, y, length in some:
            if length == len(tails) - len(series) - 1:
                series.append((x, y))
        yield
    return series[::-1]


def _lone_runs(lines: list[int], run: int) -> Generator[None, None, dict[int, int]]:
    """Where each run starts, by its hash, or -1 if there are several."""
    keys = map(hash, zip(*(islice(lines, skip, None) for skip in range(run)), strict=False))
    starts: dict[int, int] = {}
    for piece in pieces(enumerate(keys)):
        for at, key in piece:
            starts[key] = -1 if key in starts else at
        yield
    return starts
