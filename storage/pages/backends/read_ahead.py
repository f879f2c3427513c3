"""Guessing which pages will be read next."""

from dataclasses import dataclass

from fusefs.storage.pages.slow_io import IMPATIENCE

_STREAMS = 16
_NEAR_PAGES = 256
_EVIDENCE_PAGES = 64
# A mount has many readers, and knows their files. It needs us only to get from folder to folder.
_IMPATIENT_WINDOW_PAGES = 512


@dataclass
class _Stream:
    position: int
    fetched_to: int
    read_pages: int = 0


class ReadAhead:
    """Follows several roughly sequential readers, each with a window that grows as it reads."""

    def __init__(self, max_window_pages: int) -> None:
        self._max_window_pages = max_window_pages
        self._streams: list[_Stream] = []

    def after_read(self, page: int, end: int) -> tuple[int, int] | None:
        """Note a read, and return the first page and the end of what to fetch now."""
        stream = self._stream_near(page)
        # Only progress counts, so that reading the same pages again fetches nothing.
        stream.read_pages += max(0, end - max(page, stream.position))
        stream.position = max(stream.position, end)
        window_pages = min(4 * stream.read_pages, self._max_window_pages)
        if IMPATIENCE.awaited is not None:
            window_pages = min(window_pages, _IMPATIENT_WINDOW_PAGES)
        # Topping up only by halves keeps the requests large.
        if stream.read_pages < _EVIDENCE_PAGES or stream.fetched_to - end > window_pages // 2:
            return None
        start, stream.fetched_to = max(stream.fetched_to, end), end + window_pages
        return start, stream.fetched_to

    def _stream_near(self, page: int) -> _Stream:
        for place, stream in enumerate(self._streams):
            if abs(page - stream.position) <= _NEAR_PAGES:
                del self._streams[place]
                break
        else:
            stream = _Stream(page, page)
        self._streams = [stream, *self._streams[: _STREAMS - 1]]
        return stream
