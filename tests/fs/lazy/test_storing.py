"""Copying a file in, step by step, while the host and the tree go on."""

import errno
import os
import random
import shutil

import pytest

from fusefs.control.images.opening import open_io
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lazy, rollback, snapshots
from fusefs.fs.lazy.storing import STEP_BYTES
from fusefs.fs.posix import content
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.jobs import finish
from tests.mount.helpers import command
from tests.mount.mounts import fails_with

OLD, NEW = (random.Random(seed).randbytes(2 * STEP_BYTES + 5) for seed in (1, 2))


@pytest.fixture
def begun(image, tmp_path):
    """An image, its lazy tree, and a file of which one step has been copied."""
    (tmp_path / "file").write_bytes(OLD)
    os.utime(tmp_path / "file", (1, 1))
    with FileSystem.open(open_io(str(image), writable=True)) as fs:
        host = fs.hosts.give(bytes(tmp_path.resolve()), [])
        overlay = fs.overlay(finish(lazy.start(fs, b"t", host, None, b"")))
        number = overlay.take(overlay.inode(ROOT), b"file").number
        assert not overlay.fill(number)
        yield fs, overlay, number
    command("fsck", image)


def filled(overlay, number):
    """What the base and the tree hold in the end."""
    while not overlay.fill(number):
        pass
    trees = overlay.base, overlay.tree
    return {bytes(content.read(it, it.inode(number), 0, 2 * len(OLD))) for it in trees}


def test_a_crash_leaves_no_part_that_passes_for_the_file(begun, image, tmp_path):
    fs, _, number = begun
    fs.sync()
    crashed = shutil.copy(image, tmp_path / "crashed.img")
    command("fsck", crashed)
    with FileSystem.open(open_io(str(crashed), writable=True)) as after:
        tree = after.tree(Kind.BRANCH, b"t")
        with fails_with(errno.ENODEV):
            content.read(tree, tree.inode(number), 0, 1)
        assert filled(lazy.overlay_of(after, tree, bytes(tmp_path.resolve()), []), number) == {OLD}


def test_a_file_that_the_host_rewrites_meanwhile_is_copied_again(begun, tmp_path):
    (tmp_path / "file").write_bytes(NEW)
    assert filled(*begun[1:]) == {NEW}


def test_one_that_it_never_leaves_alone_is_refused(begun, tmp_path):
    _, overlay, number = begun
    with fails_with(errno.EBUSY):
        for second in range(2, 100):
            os.utime(tmp_path / "file", (second, second))
            assert not overlay.fill(number)
    inode = overlay.inode(number)
    assert inode.is_hollow and not inode.blocks


def test_a_rollback_to_the_middle_of_a_copy_starts_it_anew(begun):
    fs, overlay, number = begun
    snapshots.create(fs, Kind.SNAPSHOT, b"middle", overlay.tree)
    assert not overlay.fill(number)
    finish(rollback.replace(fs, overlay.tree, fs.tree(Kind.SNAPSHOT, b"middle")))
    assert filled(overlay, number) == {OLD}
