import os

import pytest

from fusefs.host import libc
from fusefs.storage.errors import ImageBusyError, ImageError
from fusefs.storage.pages.backends.file import FilePageIO
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.pages.page_io import PAGE_SIZE
from tests.crash.faulty_io import FaultyPageIO

A, B, ZEROS = b"a" * PAGE_SIZE, b"b" * PAGE_SIZE, bytes(PAGE_SIZE)


@pytest.fixture(params=["file", "file without fallocate", "memory", "faulty"])
def io(request, tmp_path, monkeypatch):
    if "without" in request.param:
        monkeypatch.setattr(libc, "function", lambda _: None)
    made = {"memory": MemoryPageIO, "faulty": FaultyPageIO}.get(
        request.param, lambda: FilePageIO(tmp_path / "image", create=True)
    )()
    made.resize(4)
    yield made
    made.close()


def test_runs_read_back_with_zeros_where_unwritten_and_short_past_the_end(io):
    buffer = bytearray(A + B)
    io.write(1, buffer)
    buffer[:] = ZEROS * 2
    io.sync()
    assert io.read(0, 9) == ZEROS + A + B + ZEROS
    assert io.read(4, 1) == b""
    assert io.page_count() == 4 <= io.capacity_pages()


def test_pages_that_were_cut_off_come_back_as_zeros(io):
    io.write(2, A + B)
    io.resize(3)
    io.resize(4)
    assert io.read(2, 2) == A + ZEROS


def test_reserving_and_discarding_leave_the_neighbours_and_the_size(io):
    io.write(0, A * 4)
    io.discard(1, 2)
    io.reserve(1, 2)
    io.write(1, B)
    assert (io.read(0, 2), io.read(3, 1), io.page_count()) == (A + B, A, 4)


def test_one_writer_or_many_readers_hold_a_file_by_any_path(tmp_path):
    writer = FilePageIO(tmp_path / "image", create=True)
    os.link(tmp_path / "image", tmp_path / "alias")
    with pytest.raises(ImageBusyError):
        FilePageIO(tmp_path / "alias", writable=False)
    writer.close()
    readers = [FilePageIO(tmp_path / name, writable=False) for name in ("image", "alias")]
    with pytest.raises(ImageBusyError):
        FilePageIO(tmp_path / "image")
    for reader in readers:
        reader.close()


def test_a_fifo_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    with pytest.raises(ImageError, match="not a file"):
        FilePageIO(tmp_path / "fifo", writable=False)
