"""Punching, allocating and copying ranges of files."""

import errno
import os

import pytest

import fusefs

MIB = 1 << 20


@pytest.fixture
def volume():
    with fusefs.open(fusefs.MemoryPageIO(), create=True, size=32 * MIB) as opened:
        yield opened


def test_a_punched_range_is_a_hole_even_if_it_was_still_in_a_buffer(volume):
    path = volume.root / "file"
    with path.open("w+b") as file:
        file.write(b"x" * 10_000)
        path.punch_hole(100, 5000)
        assert (file.seek(0, os.SEEK_HOLE), file.seek(100, os.SEEK_DATA)) == (100, 5100)
    assert path.read_bytes() == b"x" * 100 + bytes(5000) + b"x" * 4900


def test_fallocate_extends_a_file_only_if_that_fits(volume):
    path = volume.root / "file"
    path.touch()
    path.fallocate(0, MIB)
    with pytest.raises(OSError) as raised:
        path.fallocate(0, 64 * MIB)
    assert (raised.value.errno, raised.value.filename) == (errno.ENOSPC, "/file")
    assert path.stat().st_size == MIB


def test_a_range_of_a_snapshot_is_shared_and_a_file_can_be_doubled(volume):
    path, data = volume.root / "file", os.urandom(20 * MIB)
    path.write_bytes(data)
    old = volume.snapshot("old") / "file"
    path.write_bytes(b"head")
    assert old.copy_range(path, offset=3, target_offset=4) == len(data) - 3
    size = path.stat().st_size
    assert path.copy_range(path, target_offset=size) == size
    assert path.read_bytes() == (b"head" + data[3:]) * 2
    with pytest.raises(OSError) as raised:
        path.copy_range(old)
    assert raised.value.errno == errno.EROFS
