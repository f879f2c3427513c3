"""Running an image or its host out of space."""

import errno
from contextlib import contextmanager
from itertools import count

import pytest

from tests.model.driver import Data

MIB = 1 << 20
CHUNK_BYTES = 128 << 10


@contextmanager
def running_out():
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == errno.ENOSPC, caught.value


def chunk(path, index):
    return Data("noise", CHUNK_BYTES, int.from_bytes(path) << 20 | index)


def write_chunks(driver, path, indexes):
    for index in indexes:
        driver.write(b"", path, index * CHUNK_BYTES, chunk(path, index))


def fill(driver, path):
    """Write until ENOSPC, and return the size that was accepted."""
    driver.create(b"", path)
    with running_out():
        write_chunks(driver, path, count())
    return driver.inode(b"", path)[1].size
