"""Depth, hard links and holes cost no more than their size."""

import os
import stat
import tracemalloc
from contextlib import contextmanager
from itertools import islice

import pytest

from fusefs.fs.tree.copy import Copier, remove
from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.entry import Entry
from fusefs.fs.tree.image import ImageTree, frozen
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.same import same_at
from fusefs.fs.tree.walk import Walk
from fusefs.jobs import finish
from tests.fs.tree.models import KIND_PAIRS, KINDS, copying, new_file

NAME = b"n" * 255
DEPTH = 600
ALL_PATHS_BYTES = len(NAME) * DEPTH**2 // 2


def deepen(tree):
    """A chain of folders, each with one more name of one file."""
    folder, owner = tree.top(), (os.geteuid(), os.getegid())
    file = None
    for _ in range(DEPTH):
        folder = finish(tree.put(folder, NAME, Entry(b"", stat.S_IFDIR | 0o700, *owner, 0, 0)))
        file = finish(tree.put(folder, b"z", Entry(b"", stat.S_IFREG | 0o600, *owner, 0, 0), file))


@contextmanager
def keeping_no_paths():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < ALL_PATHS_BYTES // 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_a_deep_tree_costs_neither_a_path_nor_a_descriptor_a_level(build, driver, kind):
    empty, tree, copy = build("image", {}), build(kind, {}), build("image", {})
    deepen(tree)
    driver.flush()
    descriptors = len(os.listdir("/dev/fd"))
    with keeping_no_paths():
        for _ in islice(Walk(tree, tree.top()), 0, None, 100):
            assert len(os.listdir("/dev/fd")) < descriptors + 40
    with keeping_no_paths():
        finish(Copier(tree, copy).copy(find(tree, NAME), copy.top(), NAME))
    driver.flush()
    with keeping_no_paths():
        count, last = 0, b""
        for change in filter(None, changes(empty, copy)):
            assert change.path > last
            count, last = count + 1, change.path
    assert (count, last) == (2 * DEPTH, NAME + b"/z")
    assert finish(same_at(tree, copy, NAME))
    assert find(copy, NAME + b"/z").nlink == DEPTH
    with keeping_no_paths():
        finish(remove(tree, tree.top(), NAME))
    assert not list(tree.names(tree.top()))


@pytest.mark.parametrize("kinds", KIND_PAIRS, ids="-".join)
def test_a_hole_is_neither_read_nor_written(build, driver, kinds):
    model = {b"sparse": new_file(stat.S_IFREG | 0o644, hole=1 << 40, data=b"end")}
    source, target = build(kinds[0], model), build(kinds[1], {})
    assert sum(copying(source, find(source, b"sparse"), target, b"sparse")) < 1 << 20
    driver.flush()
    assert finish(same_at(source, target, b"sparse"))


def test_within_an_image_data_is_shared_and_what_is_shared_is_not_read(build, driver, monkeypatch):
    model = {b"%d" % n: new_file(stat.S_IFREG | 0o644, data=os.urandom(9000)) for n in range(300)}
    tree = build("image", model)
    monkeypatch.delattr(ImageTree, "read")
    with frozen(driver.volume, tree.files) as files:
        before = ImageTree(files)
        assert not sum(Copier(before, tree).copy(find(before, b"7"), tree.top(), b"copy"))
        finish(Copier(before, tree).copy(find(before, b"8"), tree.top(), b"8"))
        driver.flush()
        monkeypatch.delattr(ImageTree, "names")
        assert [change[:2] for change in changes(before, tree) if change] == [("A", b"copy")]
