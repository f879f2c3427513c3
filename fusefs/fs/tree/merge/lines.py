"""Merging text line by line, with the results of `git merge-file`."""

import heapq
import re
from collections import Counter
from collections.abc import Generator, Iterator
from io import BytesIO
from itertools import repeat
from typing import NamedTuple

from fusefs.fs.tree.merge.plan import Side
from fusefs.line_diff import LineEdit, gathered, line_edits, pieces

MAX_TEXT_BYTES = 8 << 20

_JOINED_LINES = 3
_WORD = re.compile(rb"[A-Za-z0-9]")
_SIGNATURE = b" (fusefs)"
_MARKER = re.compile(rb"^(?:<{7}|>{7}) .*" + re.escape(_SIGNATURE) + rb"\r?$", re.MULTILINE)


class _Hunk(NamedTuple):
    """Lines of ours, and those of theirs for the same place."""

    edit: LineEdit
    source: Side | None  # The side that changed them, or None for a conflict.


def merge_text(
    base: bytes, ours: bytes, theirs: bytes, settle: Side | tuple[bytes, bytes]
) -> Generator[None, None, tuple[bytes, bool]]:
    """The text, and whether it is clean. A conflict takes a side, or gets markers with labels."""
    old = yield from gathered(BytesIO(base))
    mine = yield from gathered(BytesIO(ours))
    other = yield from gathered(BytesIO(theirs))
    hunks = yield from _joined(_hunks(old, mine, other), mine)
    parts, done = [], 0
    for (start, end, other_start, other_end), source in hunks:
        yield
        parts += mine[done:start]
        done, choice = end, source or settle
        if isinstance(choice, Side):
            parts += mine[start:end] if choice is Side.OURS else other[other_start:other_end]
            continue
        around = [*_before(mine, start), *_before(other, other_start), *old[:1]]
        ends = {line.endswith(b"\r\n") for line in around if line.endswith(b"\n")}
        newline = b"\r\n" if ends == {True} else b"\n"
        parts.append(b"<<<<<<< " + choice[0] + _SIGNATURE + newline)
        parts += [*_ended(mine[start:end], newline), b"=======" + newline]
        parts += _ended(other[other_start:other_end], newline)
        parts.append(b">>>>>>> " + choice[1] + _SIGNATURE + newline)
    return b"".join(parts + mine[done:]), all(hunk.source for hunk in hunks)


def has_markers(text: bytes) -> bool:
    return _SIGNATURE in text and bool(_MARKER.search(text))


def outline(text: bytes) -> Generator[None, None, Counter[int]]:
    """The bytes in each distinct line, by its hash."""
    found: Counter[int] = Counter()
    for piece in pieces(BytesIO(text)):
        for line in piece:
            found[hash(line)] += len(line)
        yield
    return found


def are_alike(one: Counter[int], other: Counter[int]) -> Generator[None, None, bool]:
    shared = 0
    for piece in pieces(one.keys()):
        shared += sum(min(one[key], other[key]) for key in piece)
        yield
    return bool(one) and 2 * shared >= max(one.total(), other.total())


def _hunks(old: list[bytes], mine: list[bytes], other: list[bytes]) -> Iterator[_Hunk | None]:
    """Edits of the two sides that overlap or touch are one hunk. None is a pause."""
    ours = yield from line_edits(old, mine)
    theirs = yield from line_edits(old, other)
    edits = yield from gathered(heapq.merge(zip(ours, repeat(0)), zip(theirs, repeat(1))))
    edits.reverse()
    shifts = [0, 0]  # How far each side's lines lie from the base's.
    while edits:
        start = end = edits[-1][0].old_start
        starts, sides = [start + shift for shift in shifts], set()
        while edits and edits[-1][0].old_start <= end:
            edit, at = edits.pop()
            end, shifts[at] = max(end, edit.old_end), edit.new_end - edit.old_end
            sides.add(at)
            yield None
        whole = LineEdit(starts[0], end + shifts[0], starts[1], end + shifts[1])
        if len(sides) == 1:
            yield _Hunk(whole, Side.THEIRS if 1 in sides else Side.OURS)
            continue
        differences = yield from line_edits(mine[whole[0] : whole[1]], other[whole[2] : whole[3]])
        for a, b, c, d in differences:
            yield _Hunk(LineEdit(starts[0] + a, starts[0] + b, starts[1] + c, starts[1] + d), None)


def _joined(hunks: Iterator[_Hunk | None], mine: list[bytes]) -> Generator[None, None, list[_Hunk]]:
    """Conflicts with little between them are easier to settle as one."""
    joined: list[_Hunk] = []
    for hunk in hunks:
        if not hunk:
            yield
            continue
        if joined and not (hunk.source or joined[-1].source):
            last, edit = joined[-1].edit, hunk.edit
            between = mine[last.old_end : edit.old_start]
            if len(between) <= _JOINED_LINES or not any(map(_WORD.search, between)):
                joined[-1] = _Hunk(last._replace(old_end=edit.old_end, new_end=edit.new_end), None)
                continue
        joined.append(hunk)
    return joined


def _ended(lines: list[bytes], newline: bytes) -> list[bytes]:
    return [*lines, newline] if lines and not lines[-1].endswith(b"\n") else lines


def _before(lines: list[bytes], at: int) -> list[bytes]:
    return lines[at - 1 : at] if at else lines[:1]
