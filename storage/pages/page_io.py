"""PageIO, the bottom of the stack: where an image's pages are kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusefs.storage.pages.sharing import Sharing
    from fusefs.storage.pages.slow_io import SlowPageIO

PAGE_SIZE = 4096

Buffer = bytes | bytearray | memoryview

_UNKNOWN_FREE_PAGES = 1 << 28


def pages_for(size_bytes: int) -> int:
    return -(-size_bytes // PAGE_SIZE)


def pages_of(offset: int, size_bytes: int) -> range:
    return range(offset // PAGE_SIZE, pages_for(offset + size_bytes))


class PageIO(ABC):
    """A resizable array of pages of 4,096 bytes. A subclass needs only the abstract methods.

    One thread calls it at a time, and every failure is an OSError. Until `sync` returns, each write
    and resize may be kept, dropped or torn at 512 bytes, in any order. Reads always see the latest
    write. An ImageError from a changing method means that no change will succeed again.
    """

    writable = True
    """If False, no changing method is called."""
    is_remote = False
    """If True, reading is slow or paid for, and blocks are not moved while writers wait."""

    @property
    def _as_slow(self) -> "SlowPageIO | None":
        """Itself, if its reads are so slow that threads fetch them.

        It is the stack's own affair. The underscore keeps it clear of the names in users' classes.
        """
        return None

    @property
    def _sharing(self) -> "Sharing | None":
        """The stack's own too: its side of the locks, if readers may be beside a writer."""
        return None

    @abstractmethod
    def page_count(self) -> int:
        """How many whole pages can be read."""

    @abstractmethod
    def read(self, page: int, count: int) -> Buffer:
        """Return a run of pages, zeros where never written. It is short only past the end."""

    @abstractmethod
    def write(self, page: int, data: Buffer) -> None:
        """Write a run of whole pages below `page_count`. The caller may then reuse `data`."""

    def _write_pieces(self, page: int, pieces: Sequence[Buffer], size_bytes: int) -> None:
        """The same, for a run in pieces that never change, and so need not be copied."""
        self.write(page, b"".join(pieces))

    @abstractmethod
    def resize(self, page_count: int) -> None:
        """Grow or shrink. New pages need `reserve` before they are sure to be writable."""

    @abstractmethod
    def sync(self) -> None:
        """Make every earlier write and resize durable."""

    def capacity_pages(self) -> int:
        """How many pages the image could occupy, counting those that it occupies now."""
        return self.page_count() + _UNKNOWN_FREE_PAGES

    def reserve(self, page: int, count: int) -> None:  # noqa: B027
        """Make sure that these unused pages can be written, or raise ENOSPC. It may zero them."""

    def discard(self, page: int, count: int) -> bool:
        """Give unused pages back to the host, and say whether it can take any."""
        return False

    def _dropping_remnants(self) -> Iterator[None]:
        """In steps, let go of what is still kept of pages that were overwritten or discarded."""
        return iter(())

    def verify(self) -> None:  # noqa: B027
        """Raise ImageError if somebody else has deleted, shortened or overwritten the image."""

    def close(self) -> None:  # noqa: B027
        """Release the image and its lock. It does not sync."""
