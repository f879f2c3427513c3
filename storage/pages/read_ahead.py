"""Guessing what a reader will want next. Places and lengths are in any one unit."""

from typing import Final

WINDOW_GROWTH: Final = 4  # A window is this many times what has been read in order.


class SequentialReader:
    """One reader that goes roughly in order, with a window that grows as it reads."""

    def __init__(self, start: int) -> None:
        self.start = self.position = self.fetched_to = start
        self.progress = 0

    def note_read(self, start: int, end: int) -> None:
        """Only progress counts, so that reading the same again fetches nothing."""
        if end > self.position:
            self.progress += end - max(start, self.position)
            self.position = end

    def wanted(self, end: int, max_window: int) -> tuple[int, int] | None:
        """What to fetch after a read up to `end`. Topping up by halves keeps requests large."""
        window = min(WINDOW_GROWTH * self.progress, max_window)
        if self.fetched_to - end > window // 2:
            return None
        return max(self.fetched_to, end), end + window


class ReadAhead:
    """Tells several readers apart by where they read."""

    def __init__(self, *, readers: int, near: int, evidence: int) -> None:
        """A read `near` a reader belongs to it. One that has read `evidence` is fetched ahead."""
        self._max_readers = readers
        self._near = near
        self._evidence = evidence
        self.readers: list[SequentialReader] = []

    def after_read(self, start: int, end: int, max_window: int) -> tuple[int, int] | None:
        """Note a read, and return the start and the end of what to fetch now."""
        reader = self._reader_near(start)
        reader.note_read(start, end)
        wanted = reader.wanted(end, max_window) if reader.progress >= self._evidence else None
        if wanted:
            reader.fetched_to = wanted[1]
        return wanted

    def _reader_near(self, start: int) -> SequentialReader:
        for reader in self.readers:
            if abs(start - reader.position) <= self._near:
                self.readers.remove(reader)
                break
        else:
            reader = SequentialReader(start)
            del self.readers[self._max_readers - 1 :]
        self.readers.insert(0, reader)
        return reader
