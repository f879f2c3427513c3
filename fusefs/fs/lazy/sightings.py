"""The host's files that have a number here. They live in memory, so looking stores nothing."""

import os
import stat
from collections.abc import Hashable

from fusefs.fs.records import devices
from fusefs.fs.records.inode import HOLLOW, Inode

Stamp = tuple[int, int, int, int]


def stamp_of(status: os.stat_result) -> Stamp:
    return stat.S_IFMT(status.st_mode), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def stored_stamp(inode: Inode) -> Stamp:
    return stat.S_IFMT(inode.mode), inode.size, inode.mtime_ns, inode.ctime_ns


def key_of(path: bytes, status: os.stat_result) -> Hashable:
    """What makes two sightings one file. A folder is whatever is at its path."""
    file_type = stat.S_IFMT(status.st_mode)
    if file_type == stat.S_IFDIR:
        return path
    # The kernel keeps a symlink's target for good, and the host soon reuses an inode's number.
    version = status.st_mtime_ns if file_type == stat.S_IFLNK else 0
    return path if status.st_nlink < 2 else b"", status.st_dev, status.st_ino, file_type, version


def inode_of(number: int, status: os.stat_result) -> Inode:
    """With no name and no data."""
    mode = status.st_mode
    inode = Inode(number, mode, status.st_uid, status.st_gid, status.st_ctime_ns)
    inode.atime_ns, inode.mtime_ns = status.st_atime_ns, status.st_mtime_ns
    if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
        inode.rdev = HOLLOW
    elif status.st_rdev:
        inode.rdev = devices.pack(os.major(status.st_rdev), os.minor(status.st_rdev))
    return inode


class Sighting:
    __slots__ = ("cached", "identity", "inode", "is_kept", "key", "paths", "told_size")

    def __init__(self, number: int, key: Hashable, path: bytes, status: os.stat_result) -> None:
        self.key = key
        self.paths = [path]  # More than one only for hard links.
        self.identity: tuple[int, int] | None = status.st_dev, status.st_ino
        """None if a stored file shows the same."""
        self.is_kept = False  # It has been stored, and keeps its number across a rollback.
        self.cached: object = None  # The host's version of which the kernel may hold a copy.
        self.told_size: int | None = None  # The host's size that the kernel was last told.
        self.inode = inode_of(number, status)
        self.update(status)

    def update(self, status: os.stat_result) -> None:
        inode = self.inode
        if self.identity and self.identity[1] != status.st_ino:  # A folder was replaced.
            self.identity, inode.shown_number = (status.st_dev, status.st_ino), 0
        inode.mode, inode.uid, inode.gid = status.st_mode, status.st_uid, status.st_gid
        inode.nlink, inode.size = status.st_nlink, status.st_size
        inode.mapped_bytes = status.st_blocks << 9
        inode.atime_ns, inode.mtime_ns = status.st_atime_ns, status.st_mtime_ns
        inode.ctime_ns = status.st_ctime_ns


class Sightings:
    def __init__(self) -> None:
        self.by_number: dict[int, Sighting] = {}
        self.by_key: dict[Hashable, Sighting] = {}
        self._kept: set[tuple[int, int] | None] = set()

    def add(self, number: int, key: Hashable, path: bytes, status: os.stat_result) -> Sighting:
        sighting = self.by_number[number] = Sighting(number, key, path, status)
        self.by_key[key] = sighting
        if sighting.identity in self._kept:
            sighting.identity = None
        return sighting

    def keep(self, sighting: Sighting) -> None:
        sighting.is_kept = True
        self._kept.add(sighting.identity)

    def forget(self, number: int) -> None:
        sighting = self.by_number.get(number)
        if sighting and not sighting.is_kept:
            del self.by_number[number]
            if self.by_key.get(sighting.key) is sighting:
                del self.by_key[sighting.key]
