"""Which lines differ between two texts, in a time that follows their length.

Myers's search finds the fewest edits, but its cost is their square, so it is given a budget. A part
that exceeds it is cut at lines, and then at runs of lines, that each side has just once, as in a
patience diff. What is still too hard is searched a stretch at a time. The edits are then still
right, but may not be the fewest.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

_RUN_LINES = (1, 6, 32)
_WORK_PER_LINE = 64
_MOST_SEARCH = 1 << 19
_STRETCH_WORK = 512

_Match = tuple[int, int]  # Where a line is in the old text, and in the new.
_Way = tuple[int, int, int, "_Way | None"]


class Edit(NamedTuple):
    """`old[old_start:old_end]` became `new[new_start:new_end]`. Either may be empty."""

    old_start: int
    old_end: int
    new_start: int
    new_end: int


def line_edits(old: Sequence[bytes], new: Sequence[bytes]) -> list[Edit]:
    """In order, with at least one unchanged line between any two."""
    # A line that only one side has is an edit whatever else is.
    in_new = set(new)
    numbers = {line: at for at, line in enumerate(old) if line in in_new}
    old_at, new_at = (
        [at for at, line in enumerate(text) if line in numbers] for text in (old, new)
    )
    a, b = [numbers[old[at]] for at in old_at], [numbers[new[at]] for at in new_at]
    is_old, is_new = bytearray([1]) * len(old) + b"\0", bytearray([1]) * len(new) + b"\0"
    for x, y in _matches(a, b, _RUN_LINES):
        is_old[old_at[x]] = is_new[new_at[y]] = 0
    _slide(old, is_old, is_new)
    _slide(new, is_new, is_old)
    gone, come = ({kept: (start, end) for kept, start, end in _runs(it)} for it in (is_old, is_new))
    edits, old_count, new_count = [], 0, 0
    for kept in sorted({*gone, *come}):
        old_run = gone.get(kept, (kept + old_count,) * 2)
        new_run = come.get(kept, (kept + new_count,) * 2)
        edits.append(Edit(old_run[0], old_run[1], new_run[0], new_run[1]))
        old_count, new_count = old_run[1] - kept, new_run[1] - kept
    return edits


def _runs(is_edited: bytearray) -> Iterator[tuple[int, int, int]]:
    """For each run of edited lines, the number of unedited ones before it, its start and end."""
    kept = end = 0
    while (start := is_edited.find(1, end)) >= 0:
        kept += start - end
        end = is_edited.find(0, start)
        yield kept, start, end


def _slide(lines: Sequence[bytes], is_edited: bytearray, is_other_edited: bytearray) -> None:
    """Among repeated lines, a run may lie in several places. Choose as git does, or merges differ.

    It joins the runs that it can reach, and lies opposite an edit of the other text, or else last.
    """
    opposite = {kept for kept, _, _ in _runs(is_other_edited)}
    kept = end = 0
    while (start := is_edited.find(1, end)) >= 0:
        kept += start - end
        end, size = is_edited.find(0, start), 0
        while size != end - start:
            size = end - start
            while start and lines[start - 1] == lines[end - 1]:
                is_edited[start - 1], is_edited[end - 1] = 1, 0
                start, end, kept = is_edited.rfind(0, 0, start) + 1, end - 1, kept - 1
            best = end if kept in opposite else None
            while end < len(lines) and lines[start] == lines[end]:
                is_edited[start], is_edited[end] = 0, 1
                start, end, kept = start + 1, is_edited.find(0, end), kept + 1
                best = end if kept in opposite else best
        while best and end > best:
            start, end, kept = start - 1, end - 1, kept - 1
            is_edited[start], is_edited[end] = 1, 0


def _matches(a: list[int], b: list[int], runs: Sequence[int]) -> Iterator[_Match]:
    if not (a and b):
        return
    size = len(a) + len(b)
    found, x, y = _search(a, b, 0, 0, min(_WORK_PER_LINE * size, _MOST_SEARCH + size))
    if (x, y) == (len(a), len(b)):
        yield from found
        return
    for tried, run in enumerate(runs, 1):
        if anchors := _anchors(a, b, run):
            x = y = 0
            for x_end, y_end in (*anchors, (len(a), len(b))):
                between = _matches(a[x:x_end], b[y:y_end], runs[tried:])
                yield from ((x + across, y + down) for across, down in between)
                if x_end < len(a):
                    yield x_end, y_end
                x, y = x_end + 1, y_end + 1
            return
    yield from found
    while x < len(a) and y < len(b):
        found, x, y = _search(a, b, x, y, _STRETCH_WORK)
        yield from found


def _search(a: list[int], b: list[int], x: int, y: int, work: int) -> tuple[list[_Match], int, int]:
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
    found: list[_Match] = []
    way = best
    while way:
        x, y, start, way = way
        found += zip(range(x - 1, start - 1, -1), count(y - 1, -1))
    return found[::-1], best[0], best[1]


def _anchors(a: list[int], b: list[int], run: int) -> list[_Match]:
    """The longest series, in order on both sides, of runs of lines that each side has once."""
    in_a, in_b = _lone_runs(a, run), _lone_runs(b, run)
    pairs = [(x, in_b[key]) for key, x in in_a.items() if key in in_b and a[x] == b[in_b[key]]]
    tails: list[int] = []  # The least y that ends a series of each length.
    lengths = []
    for _, y in pairs:
        lengths.append(length := bisect_left(tails, y))
        tails[length : length + 1] = [y]
    series: list[_Match] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(tails) - len(series) - 1:
            series.append(pair)
    return series[::-1]


def _lone_runs(lines: list[int], run: int) -> dict[int, int]:
    """Where each starts, by its hash."""
    keys = [*map(hash, zip(*(islice(lines, skip, None) for skip in range(run)), strict=False))]
    counts = Counter(keys)
    return {key: at for at, key in enumerate(keys) if counts[key] == 1}
