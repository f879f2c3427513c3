"""Small reads of a large file skip their look-ups, and still see every change."""

import random

import pytest

from fusefs.fs.posix import content
from fusefs.storage.errors import DamageError
from tests.model.driver import Data, Options

SIZE = 5 << 19
NOISE = Data("noise", SIZE)


def holding_a_file(driver):
    driver.create(b"", b"file")
    driver.write(b"", b"file", 0, NOISE)
    driver.checkpoint()
    return driver


def read_here_and_there(driver, expected, tree=b""):
    rng, file = random.Random(0), driver.inode(tree, b"file")
    for offset in [*range(0, SIZE, 16_384), *rng.sample(range(SIZE), 40)]:
        size = rng.choice((1, 4096, 20_000, 65_536))
        assert content.read(*file, offset, size) == expected[offset : offset + size]


def test_a_page_costs_one_page_and_no_look_up(driver, monkeypatch):
    file, layers = holding_a_file(driver).inode(b"", b"file"), driver.volume.store.layers
    read_here_and_there(driver, bytes(NOISE))
    before = layers.pages.io_counters.copy()
    with monkeypatch.context() as patch:
        patch.setattr(file[0].stored, "source", None)
        for page in range(0, 600, 6):
            content.read(*file, page * 4096, 4096)
    assert layers.pages.io_counters - before == {"reads": 100, "read_bytes": 409_600}


@pytest.mark.parametrize("twice", [False, True])
def test_no_change_leaves_a_map_stale(new_driver, twice):
    driver, model = holding_a_file(new_driver(Options(twice=twice))), bytearray(bytes(NOISE))
    driver.fork(b"", b"@first")

    def after(change, *arguments):
        read_here_and_there(driver, model)
        change(*arguments)

    def write(offset, data):
        driver.write(b"", b"file", offset, data)
        model[offset : offset + data.size] = bytes(data)

    def cut_and_grow(size):
        driver.truncate(b"", b"file", size)
        driver.truncate(b"", b"file", SIZE)
        model[size:] = bytes(SIZE - size)

    def share():
        driver.copy_range(b"", b"file", 0, b"", b"file", 1 << 20, 1 << 18)
        model[1 << 20 : 5 << 18] = model[: 1 << 18]

    def roll_back():
        driver.restore(b"@first")
        model[:] = bytes(NOISE)

    for change in ((write, 65_536, Data("noise", 200_000, 1)), (cut_and_grow, 2_000_000), (share,)):
        after(*change)
        after(driver.checkpoint)
        read_here_and_there(driver, bytes(NOISE), b"@first")
    after(roll_back)
    after(driver.delete_tree, b"@first")
    after(driver.compact)
    after(driver.set, {"copies": "1" if twice else "2"})
    after(driver.rewrite)
    read_here_and_there(driver, model)


def test_damage_under_a_map_is_reported(driver):
    file, image = holding_a_file(driver).inode(b"", b"file"), driver.volume.store.io.data
    read_here_and_there(driver, bytes(NOISE))
    at = image.find(bytes(NOISE)[70_000:70_100])
    image[at] ^= 1
    with pytest.raises(DamageError):
        content.read(*file, 70_000, 10)
    image[at] ^= 1
