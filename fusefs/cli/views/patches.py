"""The files that a `review` request outputs, and their differences in git's patch format."""

import hashlib
import json
import os
import stat
import zlib
from base64 import b85encode
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from string import ascii_letters
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

from fusefs.jobs import finish
from fusefs.line_diff import LineEdit, line_edits
from fusefs.quoting import quote_path

_MAX_TEXT_BYTES = 32 << 20  # A larger file is treated as binary, and kept out of memory.
_CONTEXT_LINES = 3
_LINE_LENGTHS = ascii_letters.swapcase().encode()  # A is 1 byte of a binary patch, and z is 52.


class FileVersion:
    """A file before its change, or after."""

    def __init__(self, path: str, mode: int, size: int) -> None:
        self.path = os.fsencode(path)
        self.mode = mode
        self.size = size
        self.data = SpooledTemporaryFile(_MAX_TEXT_BYTES)  # noqa: SIM115

    @property
    def git_mode(self) -> str:
        return "120000" if stat.S_ISLNK(self.mode) else "100755" if self.mode & 0o100 else "100644"

    @cached_property
    def lines(self) -> list[bytes] | None:
        """None unless it is text."""
        self.data.seek(0)
        lines = self.data.readlines() if self.size <= _MAX_TEXT_BYTES else []
        is_text = sum(map(len, lines)) == self.size and not any(0 in line for line in lines)
        return lines if is_text else None

    def chunks(self) -> Iterator[bytes]:
        self.data.seek(0)
        return iter(partial(self.data.read, 1 << 20), b"")


class FilePair(NamedTuple):
    old: FileVersion | None
    new: FileVersion | None
    is_same: bool  # In contents, which are then not sent.

    @property
    def sides(self) -> list[FileVersion]:
        return [side for side in (self.old, self.new) if side]

    @property
    def is_binary(self) -> bool:
        return not self.is_same and any(side.lines is None for side in self.sides)


class FilePairReader:
    """Its `write` takes the request's output, and hands on each FilePair once that is whole."""

    def __init__(self, take: Callable[[FilePair], None]) -> None:
        self._take = take
        self._pair = FilePair(None, None, False)
        self._awaited: list[FileVersion] = []

    def write(self, data: bytes) -> None:
        if self._awaited:
            self._awaited[0].data.write(data)
        else:
            header = json.loads(data)
            old, new = (side and FileVersion(**side) for side in header["sides"])
            self._pair = FilePair(old, new, header["is_same"])
            self._awaited = self._pair.sides if header["has_data"] else []
        self._awaited = [side for side in self._awaited if side.data.tell() < side.size]
        if not self._awaited:
            self._take(self._pair)
            for side in self._pair.sides:
                side.data.close()


def git_takes(path: bytes, mode: int) -> bool:
    return (stat.S_ISREG(mode) or stat.S_ISLNK(mode)) and b".git" not in path.lower().split(b"/")


def patch(pair: FilePair, *, with_binary: bool) -> Iterator[tuple[str, bytes]]:
    """Each line with its role: "header", "hunk", "added", "deleted" or "plain"."""
    old, new = (side if side and git_takes(side.path, side.mode) else None for side in pair[:2])
    if old and new and stat.S_IFMT(old.mode) != stat.S_IFMT(new.mode):
        yield from patch(FilePair(old, None, False), with_binary=with_binary)
        old = None
    pair = FilePair(old, new, pair.is_same)
    if not pair.sides or (pair.is_same and not (old and new)):
        return
    names = [quote_path(b"a/" + pair.sides[0].path), quote_path(b"b/" + pair.sides[-1].path)]
    header = _header(pair)
    digests = [_digest(old), _digest(new)]
    is_edited = not pair.is_same and digests[0] != digests[1] and any(s.size for s in pair.sides)
    if not (header or is_edited):
        return
    header.insert(0, f"diff --git {names[0]} {names[1]}")
    labels = [name if side else "/dev/null" for name, side in zip(names, (old, new), strict=True)]
    body: Iterator[tuple[str, bytes]] = iter(())
    if is_edited and not pair.is_binary:
        ends = ["\t" * (" " in label) for label in labels]
        header += [f"--- {labels[0]}{ends[0]}", f"+++ {labels[1]}{ends[1]}"]
        body = _hunks(pair)
    elif is_edited and with_binary:
        # git passes over a line whose hashes are too long for it, and else believes the last.
        header += [
            f"index {digests[0]}..{digests[1]}",
            f"index {_digest(old, 'sha256')}..{_digest(new, 'sha256')}",
            "GIT binary patch",
        ]
        body = (("plain", line) for side in (new, old) for line in _literal(side))
    elif is_edited:
        header.append(f"Binary files {labels[0]} and {labels[1]} differ")
    yield from (("header", line.encode() + b"\n") for line in header)
    yield from body


def edits_of(pair: FilePair) -> list[LineEdit]:
    return finish(line_edits(*_lines_of(pair)))


def _lines_of(pair: FilePair) -> list[list[bytes]]:
    return [(side and side.lines) or [] for side in pair[:2]]


def _hunks(pair: FilePair) -> Iterator[tuple[str, bytes]]:
    before, after = _lines_of(pair)
    groups: list[list[LineEdit]] = []
    for edit in edits_of(pair):
        if not groups or edit.old_start - groups[-1][-1].old_end > 2 * _CONTEXT_LINES:
            groups.append([])
        groups[-1].append(edit)
    for group in groups:
        first, last = group[0], group[-1]
        above = min(_CONTEXT_LINES, first.old_start)
        below = min(_CONTEXT_LINES, len(before) - last.old_end)
        old_span = _span(first.old_start - above, last.old_end + below)
        new_span = _span(first.new_start - above, last.new_end + below)
        yield "hunk", f"@@ -{old_span} +{new_span} @@\n".encode()
        done = first.old_start - above
        for edit in group:
            yield from _marked("plain", b" ", before[done : edit.old_start])
            yield from _marked("deleted", b"-", before[edit.old_start : edit.old_end])
            yield from _marked("added", b"+", after[edit.new_start : edit.new_end])
            done = edit.old_end
        yield from _marked("plain", b" ", before[done : done + below])


def _header(pair: FilePair) -> list[str]:
    old, new = pair[:2]
    if not (old and new):
        return [f"{'new' if new else 'deleted'} file mode {pair.sides[0].git_mode}"]
    lines = []
    if old.git_mode != new.git_mode:
        lines += [f"old mode {old.git_mode}", f"new mode {new.git_mode}"]
    if old.path != new.path:
        lines += [f"rename from {quote_path(old.path)}", f"rename to {quote_path(new.path)}"]
    return lines


def _span(start: int, end: int) -> str:
    count = end - start
    return f"{start + 1}" if count == 1 else f"{start + bool(count)},{count}"


def _marked(role: str, mark: bytes, lines: list[bytes]) -> Iterator[tuple[str, bytes]]:
    for line in lines:
        if line.endswith(b"\n"):
            yield role, mark + line
        else:
            yield role, mark + line + b"\n"
            yield "plain", b"\\ No newline at end of file\n"


def _digest(side: FileVersion | None, algorithm: str = "sha1") -> str:
    digest = hashlib.new(algorithm, usedforsecurity=False)
    if side is None:
        return "00" * digest.digest_size
    digest.update(b"blob %d\0" % side.size)
    for chunk in side.chunks():
        digest.update(chunk)
    return digest.hexdigest()


def _literal(side: FileVersion | None) -> Iterator[bytes]:
    yield b"literal %d\n" % (side.size if side else 0)
    for packed in _deflated(side):
        for start in range(0, len(packed), len(_LINE_LENGTHS)):
            piece = packed[start : start + len(_LINE_LENGTHS)]
            yield b"%c%s\n" % (_LINE_LENGTHS[len(piece) - 1], b85encode(piece, pad=True))
    yield b"\n"


def _deflated(side: FileVersion | None) -> Iterator[bytes]:
    deflater = zlib.compressobj()
    yield from map(deflater.compress, side.chunks() if side else ())
    yield deflater.flush()
