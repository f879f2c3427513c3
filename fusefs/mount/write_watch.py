"""Writes whose caller does not see what is wrong with them."""

import errno
import logging
import os
from contextlib import suppress
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import paths
from fusefs.fs.records.inode import Inode
from fusefs.host import processes
from fusefs.quoting import printable

_log = logging.getLogger(__name__)

_MAX_NAMED = 8


class _Refusal(NamedTuple):
    path: str
    reason: str
    is_certain: bool

    def __str__(self) -> str:
        path = printable(self.path)
        if self.is_certain:
            return f"what a shared mapping stored in {path} is lost ({self.reason}): write it again"
        return (
            f"a write to {path} failed ({self.reason}), and if it came from a shared "
            "mapping, its program may not know: check that file"
        )


class WriteWatch:
    def __init__(self, image_path: str, image_start: bytes) -> None:
        self.image_start = image_start
        """The first bytes of this image, and of no other file but its copies."""
        self._image_path = image_path
        self._refused: dict[tuple[FileTree, int], _Refusal] = {}

    def refuse_live_copy(self) -> None:
        """Each block that is copied makes the image longer, so the copy would never end."""
        readers = [pid for pid in processes.holding(self._image_path) if pid != os.getpid()]
        if readers:
            _log.error(
                "refused to let %s copy the image into its own mount, which would fill the disk: "
                "leave the image out, or take a snapshot",
                processes.describe(readers),
            )
            raise OSError(errno.EDEADLK, "an image cannot hold itself")

    def note_refused_store(
        self, tree: FileTree, inode: Inode, error: OSError, *, is_certain: bool
    ) -> None:
        """The kernel writes a mapping back late, and tells of a failure only if asked."""
        key = tree, inode.number
        if not inode.nlink or key in self._refused:
            return
        path = f"inode {inode.number}"
        with suppress(OSError):
            path = os.fsdecode(paths.path_of(tree, inode.number))
        self.forget_deleted()
        if len(self._refused) < _MAX_NAMED:
            self._refused[key] = _Refusal(path, os.strerror(error.errno or errno.EIO), is_certain)
            _log.error("%s", self._refused[key])

    def forget_deleted(self) -> None:
        """Nobody misses what was stored in a file that has been deleted since."""
        for tree, number in list(self._refused):
            with suppress(OSError):
                if not ((inode := tree.find(number)) and inode.nlink):
                    del self._refused[tree, number]

    def warnings(self) -> list[str]:
        return [str(refusal) for refusal in self._refused.values()]

    def loss(self) -> OSError | None:
        """What to tell whoever unmounts, if stores were certainly lost."""
        if any(refusal.is_certain for refusal in self._refused.values()):
            return OSError(errno.EIO, f"unmounted, but {'; '.join(self.warnings())}")
        return None
