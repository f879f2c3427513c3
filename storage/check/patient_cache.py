"""Reading from a disk that may have bad sectors."""

import errno
from typing import Final

from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import HEADER_PAGES
from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, PageIO

_LIMIT_PAGES: Final = 1024
_ATTEMPTS: Final = 3


class PatientCache(PageCache):
    """A page that keeps failing reads as zeros, which the checksums then report as damage.

    A passing error must not cost data, so it tries again, and it gives up the whole job if the
    device no longer answers at all.
    """

    def __init__(self, io: PageIO) -> None:
        super().__init__(io, _LIMIT_PAGES)
        self.unreadable: set[int] = set()  # Pages whose latest read was given up.

    def _read(self, number: int, count: int) -> Buffer:
        if self.unreadable:
            self.unreadable.difference_update(range(number, number + count))
        data = self._attempt(number, count, 1)
        if data is None:
            data = b"".join(map(self._read_page, range(number, number + count)))
        return data

    def _read_page(self, number: int) -> Buffer:
        data = self._attempt(number, 1, _ATTEMPTS)
        if data is None:
            if not any(self._attempt(page, 1, 1) for page in HEADER_PAGES):
                raise OSError(errno.EIO, "the image cannot be read: check its disk or connection")
            data = self._attempt(number, 1, 1)
        if data is None:
            self.unreadable.add(number)
        return data or bytes(PAGE_SIZE)

    def _attempt(self, number: int, count: int, attempts: int) -> Buffer | None:
        for _ in range(attempts):
            try:
                return super()._read(number, count)
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
        return None


def patient_cache(io: PageIO) -> BlockCache:
    return BlockCache(PatientCache(io))


def count_unreadable(cache: BlockCache, first_page: int, page_count: int) -> int:
    """How many of these pages were taken for zeros, which matters where zeros are no damage."""
    unreadable = cache.pages.unreadable if isinstance(cache.pages, PatientCache) else ()
    return sum(first_page <= page < first_page + page_count for page in unreadable)
