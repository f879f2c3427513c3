"""An image in memory."""

from fusefs.storage.errors import no_space
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, PageIO


class MemoryPageIO(PageIO):
    """A PageIO over a bytearray, which outlives `close` so that it can be opened again."""

    def __init__(
        self, data: Buffer = b"", *, writable: bool = True, capacity_bytes: int = 1 << 32
    ) -> None:
        self.data = bytearray(data)
        self.writable = writable
        self.capacity_bytes = capacity_bytes

    def page_count(self) -> int:
        return len(self.data) // PAGE_SIZE

    def capacity_pages(self) -> int:
        return self.capacity_bytes // PAGE_SIZE

    def read(self, page: int, count: int) -> bytes:
        with memoryview(self.data) as view:
            return bytes(view[page * PAGE_SIZE : (page + count) * PAGE_SIZE])

    def write(self, page: int, data: Buffer) -> None:
        start = page * PAGE_SIZE
        if len(data) % PAGE_SIZE or start + len(data) > len(self.data):
            raise ValueError("a write must be whole pages inside the image")
        self.data[start : start + len(data)] = data

    def sync(self) -> None:
        """Memory is as durable as it will ever be."""

    def resize(self, page_count: int) -> None:
        size_bytes = page_count * PAGE_SIZE
        if size_bytes > max(self.capacity_bytes, len(self.data)):
            raise no_space()
        del self.data[size_bytes:]
        self.data += bytes(size_bytes - len(self.data))

    def discard(self, page: int, count: int) -> bool:
        self.write(page, bytes(count * PAGE_SIZE))
        return True
