"""An image in pages that the program keeps itself."""

import errno

import pytest

import fusefs
from tests.model.driver import problems_in


class DictPages(fusefs.PageIO):
    def __init__(self):
        self.pages, self.count, self.is_closed = {}, 0, False

    def page_count(self):
        return self.count

    def read(self, page, count):
        numbers = range(page, min(page + count, self.count))
        return bytearray().join(self.pages.get(number, bytes(4096)) for number in numbers)

    def write(self, page, data):
        for index in range(len(data) // 4096):
            self.pages[page + index] = data[index * 4096 : (index + 1) * 4096]

    def resize(self, page_count):
        self.count = page_count
        self.pages = {number: data for number, data in self.pages.items() if number < page_count}

    def sync(self):
        pass

    def close(self):
        self.is_closed = True


@pytest.mark.parametrize("kind", [DictPages, fusefs.MemoryPageIO])
def test_five_methods_hold_an_image_that_outlives_its_volume(kind):
    pages, data = kind(), bytes(range(256)) * 5000
    with fusefs.open(pages, create=True) as fs:
        (fs.root / "file").write_bytes(data)
        fs.snapshot("s")
        (fs.root / "file").unlink()
        fs.compact()
    with fusefs.open(pages, create=True) as fs:
        assert (fs.snapshots()["s"] / "file").read_bytes() == data
    assert not getattr(pages, "is_closed", False)
    assert not problems_in(bytes(pages.read(0, pages.page_count())))


def test_pages_have_one_writer_or_readers_that_change_nothing():
    pages = fusefs.MemoryPageIO()
    with fusefs.open(pages, create=True), pytest.raises(fusefs.ImageBusyError):
        fusefs.open(pages, readonly=True)
    before = bytes(pages.data)
    with fusefs.open(pages, readonly=True) as fs, fusefs.open(pages, readonly=True):
        with pytest.raises(fusefs.ImageBusyError):
            fusefs.open(pages)
        with pytest.raises(OSError) as raised:
            (fs.root / "file").touch()
    assert (raised.value.errno, pages.data) == (errno.EROFS, before)


def test_empty_or_foreign_pages_are_refused_and_kept():
    with pytest.raises(fusefs.ImageError, match="empty"):
        fusefs.open(fusefs.MemoryPageIO())
    pages = fusefs.MemoryPageIO(b"precious" * 51200)
    with pytest.raises(fusefs.ImageError, match="not a fusefs image"):
        fusefs.open(pages, create=True)
    assert pages.data == b"precious" * 51200
