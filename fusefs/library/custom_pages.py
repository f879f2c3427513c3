"""A PageIO that a program has made itself, as a volume uses it."""

import os
import threading

from fusefs.storage import Buffer, PageIO
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.limits import PAGE_SIZE

_lock = threading.RLock()
_users: dict[int, list[bool]] = {}  # By the id of a PageIO: whether each of its volumes writes.


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_renew_lock)


class CustomPages(PageIO):
    """Closing it leaves the PageIO open. Like a file, that has one writer or many readers."""

    def __init__(self, pages: PageIO, *, writable: bool) -> None:
        self._pages: PageIO = pages
        self._is_open = False
        self.writable = writable
        if writable and not pages.writable:
            raise ImageError("this PageIO is not writable: pass readonly=True")
        with _lock:
            users = _users.setdefault(id(pages), [])
            if any(users) or (users and writable):
                raise ImageBusyError("another volume has this PageIO open: close that first")
            users.append(writable)
            self._is_open = True

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        with _lock:
            if self._is_open:
                self._is_open = False
                _users[id(self._pages)].remove(self.writable)
                if not _users[id(self._pages)]:
                    del _users[id(self._pages)]

    def page_count(self) -> int:
        return self._pages.page_count()

    def read(self, page: int, count: int) -> bytes:
        return bytes(self._pages.read(page, count))[: count * PAGE_SIZE]

    def write(self, page: int, data: Buffer) -> None:
        self._pages.write(page, bytes(data))  # It may keep them.

    def resize(self, page_count: int) -> None:
        self._pages.resize(page_count)

    def sync(self) -> None:
        self._pages.sync()

    def capacity_pages(self) -> int:
        return self._pages.capacity_pages()

    def reserve(self, page: int, count: int) -> None:
        self._pages.reserve(page, count)

    def discard(self, page: int, count: int) -> bool:
        return self._pages.discard(page, count)

    def verify(self) -> None:
        self._pages.verify()
