"""A file's written bytes that have no block yet."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from fusefs.storage import Buffer


class DirtyData:
    """Pieces that do not overlap, in order. They are the callers' own immutable buffers."""

    __slots__ = ("end", "pieces", "size_bytes", "starts")

    def __init__(self) -> None:
        self.starts: list[int] = []
        self.pieces: list[Buffer] = []
        self.size_bytes = 0
        self.end = 0

    def put(self, offset: int, data: bytes) -> None:
        if offset >= self.end:
            self.starts.append(offset)
            self.pieces.append(data)
            self.end = offset + len(data)
        else:
            self.remove(offset, offset + len(data))
            at = bisect_left(self.starts, offset)
            self.starts.insert(at, offset)
            self.pieces.insert(at, data)
            self.end = max(self.end, offset + len(data))
        self.size_bytes += len(data)

    def remove(self, start: int, end: int) -> None:
        first, stop = self._span(start, end)
        if first == stop:
            return
        head_start, tail_start = self.starts[first], self.starts[stop - 1]
        head = memoryview(self.pieces[first])[: max(0, start - head_start)]
        tail = memoryview(self.pieces[stop - 1])[end - tail_start :]
        kept = [(at, piece) for at, piece in ((head_start, head), (end, tail)) if len(piece)]
        self.size_bytes += len(head) + len(tail) - sum(map(len, self.pieces[first:stop]))
        self.starts[first:stop] = [at for at, _ in kept]
        self.pieces[first:stop] = [piece for _, piece in kept]
        self.end = self.starts[-1] + len(self.pieces[-1]) if self.starts else 0

    def within(self, start: int, end: int) -> Iterator[tuple[int, Buffer]]:
        for index in range(*self._span(start, end)):
            at = self.starts[index]
            yield max(at, start), memoryview(self.pieces[index])[max(0, start - at) : end - at]

    def blocks(self, block_bytes: int) -> Iterator[tuple[int, Buffer]]:
        """The bytes joined into runs, and cut at each multiple of `block_bytes`."""
        parts: list[Buffer] = []
        start = end = 0
        for at, piece in zip(self.starts, self.pieces, strict=True):
            while piece:
                if parts and (at != end or not end % block_bytes):
                    yield start, parts[0] if len(parts) == 1 else b"".join(parts)
                    parts = []
                if not parts:
                    start = at
                room = block_bytes - at % block_bytes
                if len(piece) <= room:
                    parts.append(piece)
                    end = at + len(piece)
                    break
                view = memoryview(piece)
                parts.append(view[:room])
                piece, at, end = view[room:], at + room, at + room
        if parts:
            yield start, parts[0] if len(parts) == 1 else b"".join(parts)

    def _span(self, start: int, end: int) -> tuple[int, int]:
        first = bisect_right(self.starts, start)
        if first and self.starts[first - 1] + len(self.pieces[first - 1]) > start:
            first -= 1
        return first, max(first, bisect_left(self.starts, end))
