"""Byte streams as iterators of chunks, and reading exact amounts from one."""

import errno
import os
import select
from collections.abc import Iterable, Iterator

CHUNK_BYTES = 1 << 20


class ArchiveError(OSError):
    """An archive, or the compression around it, cannot be trusted."""

    def __init__(self, message: str) -> None:
        super().__init__(errno.EINVAL, message)


class CutShortError(ArchiveError):
    def __init__(self) -> None:
        super().__init__("the archive is cut short: get a whole copy")


class TrailingBytesError(ArchiveError):
    """What follows the last compressed stream is not one. That is harmless after an end mark."""

    def __init__(self, start: bytes) -> None:
        super().__init__(damaged("part of it does not decompress").strerror or "")
        self.start = start


def damaged(cause: str) -> ArchiveError:
    return ArchiveError(f"the archive is damaged ({cause}): get a sound copy")


def read_chunks(file: int) -> Iterator[bytes]:
    while True:
        try:
            chunk = os.read(file, CHUNK_BYTES)
        except BlockingIOError:  # Whoever shares the pipe made it non-blocking.
            select.select([file], [], [])
            continue
        if not chunk:
            return
        yield chunk


def joined_up(chunks: Iterable[bytes], size_bytes: int) -> Iterator[bytes]:
    """Join small chunks, until each has at least this size."""
    parts, total_bytes = [], 0
    for chunk in chunks:
        parts.append(chunk)
        total_bytes += len(chunk)
        if total_bytes >= size_bytes:
            yield b"".join(parts)
            parts, total_bytes = [], 0
    if total_bytes:
        yield b"".join(parts)


class ChunkReader:
    """It holds only what has arrived, so a size that lies costs no memory."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._chunk = b""
        self._at = 0
        self._taken_bytes = 0

    @property
    def position(self) -> int:
        return self._taken_bytes - len(self._chunk) + self._at

    def _take(self) -> bytes:
        chunk = next(self._chunks, b"")
        self._taken_bytes += len(chunk)
        return chunk

    def read(self, size_bytes: int) -> bytes:
        start, end = self._at, self._at + size_bytes
        if end <= len(self._chunk):
            self._at = end
            return self._chunk[start:end]
        parts = []
        while size_bytes:
            part = self.read_some(size_bytes)
            if not part:
                raise CutShortError
            parts.append(part)
            size_bytes -= len(part)
        return b"".join(parts)

    def read_some(self, size_bytes: int = CHUNK_BYTES) -> bytes:
        """Empty only at the end."""
        if self._at == len(self._chunk):
            self._chunk, self._at = self._take(), 0
        part = self._chunk[self._at : self._at + size_bytes]
        self._at += len(part)
        return part

    def peek(self, size_bytes: int) -> bytes:
        """Short only at the end."""
        while len(self._chunk) - self._at < size_bytes and (more := self._take()):
            self._chunk, self._at = self._chunk[self._at :] + more, 0
        return self._chunk[self._at : self._at + size_bytes]

    def put_back(self, size_bytes: int) -> None:
        """Return the end of what `read_some` has just given."""
        self._at -= size_bytes

    def skip(self, size_bytes: int) -> None:
        while size_bytes:
            size_bytes -= len(self.read(min(size_bytes, CHUNK_BYTES)))

    def skip_zeros(self) -> bool:
        """Return whether anything follows them."""
        while part := self.read_some():
            if left_bytes := len(part.lstrip(b"\0")):
                self.put_back(left_bytes)
                return True
        return False

    def rest(self) -> Iterator[bytes]:
        return iter(self.read_some, b"")
