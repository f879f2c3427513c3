"""Bulk data on its thread looks like any other: in order, and with no failure lost."""

import errno
import os
import random
import threading

import pytest

from fusefs.host import portable
from fusefs.storage.pages.backends import bulk
from fusefs.storage.pages.backends.file import FilePageIO
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.store import open_cache

PAGES = 4096


@pytest.fixture
def io(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "has_spare_core", lambda: True)
    io = FilePageIO(tmp_path / "image", create=True)
    io.resize(PAGES)
    yield io
    io.close()


@pytest.mark.parametrize("seed", range(3))
def test_writes_holes_and_long_reads_match_a_bytearray(io, seed, tmp_path):
    rng, model = random.Random(seed), bytearray(PAGES * PAGE_SIZE)
    for _ in range(60):
        page, count = rng.randrange(40, PAGES - 256), rng.choice((1, 70, 256))
        span, choice = slice(page * PAGE_SIZE, (page + count) * PAGE_SIZE), rng.random()
        if choice < 0.6:
            model[span] = data = rng.randbytes(PAGE_SIZE) * count
            step = rng.choice((len(data), 65_536, 500))
            pieces = [memoryview(data)[at : at + step] for at in range(0, len(data), step)]
            io._write_pieces(page, pieces, len(data))
        elif choice < 0.7 and io.discard(page, count):
            model[span] = bytes(count * PAGE_SIZE)
        for start in range(page - 600, page + 600 if choice > 0.4 else 0, 16):
            if start >= 0:
                assert io.read(start, 17) == model[start * PAGE_SIZE : (start + 17) * PAGE_SIZE]
    io.sync()
    assert (tmp_path / "image").read_bytes() == model


def test_a_write_that_failed_on_the_thread_is_reported_until_it_has_been_made(io, monkeypatch):
    data, threads = os.urandom(256 * PAGE_SIZE), set()

    def fail(*_):
        threads.add(threading.current_thread())
        raise OSError(errno.EIO, "a bad disk")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", fail)
        io.write(100, data)
        for call in (io.sync, lambda: io.read(100, 1)):
            with pytest.raises(OSError, match="bad disk"):
                call()
    assert len(threads) == 2
    assert io.read(100, 256) == data


def test_a_large_write_reaches_the_host_uncopied_and_the_disk_at_once(io, monkeypatch):
    pieces, seen, pwritev = [os.urandom(65_536) for _ in range(16)], [], os.pwritev

    def write_some(fd, given, start):
        seen.append(list(map(id, given)))
        return pwritev(fd, [given[0], given[1][:100]], start)

    monkeypatch.setattr(os, "pwritev", write_some)
    monkeypatch.setattr(portable, "start_writeback", lambda _, *place: seen.append(place))
    open_cache(io, 0).write(100, pieces, 1 << 20)
    assert io.read(100, 256) == b"".join(pieces)
    assert seen == [list(map(id, pieces)), (100 * PAGE_SIZE, 1 << 20)]


def test_the_host_caches_only_the_end_of_a_long_write_and_all_small_blocks(io, monkeypatch):
    dropped, run_pages, run_bytes = [], 256, 256 * PAGE_SIZE
    monkeypatch.setattr(bulk, "_MAX_CACHED_BYTES", 2 * run_bytes)
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *place: dropped.append(place[:2]))
    large, small = [os.urandom(65_536)] * 16, [os.urandom(PAGE_SIZE)] * run_pages
    for number, pieces in enumerate((small, large, large, small, large, large), 1):
        io._write_pieces(number * run_pages, pieces, run_bytes)
    io.sync()
    assert dropped == [(2 * run_bytes, run_bytes), (3 * run_bytes, run_bytes)]
    assert io.read(2 * run_pages, run_pages) == b"".join(large)
