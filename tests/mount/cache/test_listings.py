"""Listing a directory: places in it, changes meanwhile, and the kernel's cache of it."""

import ctypes
import os
import random
import struct

import pytest

from tests.cli.running import run_cli
from tests.mount.helpers import libc

pytestmark = pytest.mark.both_ways


def read_entries(folder, place=0, *, once=False):
    """Each name from a place on, with its inode number and the place after it."""
    buffer, entries = ctypes.create_string_buffer(2048), {}
    descriptor = os.open(folder, os.O_RDONLY) if isinstance(folder, os.PathLike) else os.dup(folder)
    os.lseek(descriptor, place, os.SEEK_SET)
    while (size := libc.getdents64(descriptor, buffer, len(buffer))) and not (once and entries):
        assert size > 0
        at, raw = 0, buffer.raw
        while at < size:
            number, after, length = struct.unpack_from("QqH", raw, at)
            entries[raw[at + 19 : raw.index(0, at + 19)].decode()] = number, after
            at += length
    os.close(descriptor)
    return entries


def make(folder, count):
    for number in range(count):
        os.mknod(folder / f"photo{number}")


def test_a_loop_that_renames_each_file_meets_each_once(mounted):
    make(mounted.path, 1000)
    for entry in os.scandir(mounted.path):
        os.rename(entry.path, mounted.path / f"trip-{entry.name}")
    assert set(os.listdir(mounted.path)) == {f"trip-photo{number}" for number in range(1000)}


def test_any_place_holds_in_another_opening_and_in_another_mount(mounted):
    make(mounted.path, 4200)
    entries = read_entries(mounted.path)
    names = list(entries)
    assert len(names) == 4202
    assert names[2] in read_entries(mounted.path, 12345, once=True)  # A place of no name.
    for _ in range(2):
        for index in random.Random(0).sample(range(4201), 20):
            following = read_entries(mounted.path, entries[names[index]][1], once=True)
            assert list(following) == names[index + 1 :][: max(1, len(following))]
        mounted.remount()


def test_a_listing_is_never_stale(mounted):
    folder = mounted.path / "folder"
    folder.mkdir()
    make(folder, 300)
    run_cli("snapshot", "create", mounted.path, "old")
    before = set(read_entries(folder))
    early = os.open(folder, os.O_RDONLY)
    os.mknod(folder / "a")
    place = list(read_entries(early, once=True).values())[-1][1]
    os.mknod(folder / "z")
    read_entries(folder, once=True)
    read_entries(early, place)
    os.close(early)
    for _ in range(2):
        assert set(read_entries(folder)) == before | {"a", "z"}
    run_cli("rollback", mounted.path, "old")
    for _ in range(2):
        assert set(read_entries(folder)) == before
    (mounted.path / "above").mkdir()
    moved = folder.rename(mounted.path / "above/folder")
    assert read_entries(moved)[".."][0] == (mounted.path / "above").stat().st_ino
