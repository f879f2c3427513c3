"""Writes whose caller does not see what is wrong with them."""

import errno
import logging
import os
from contextlib import suppress

from fusefs.control import processes
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import paths
from fusefs.fs.records.inode import Inode
from fusefs.quoting import printable

_log = logging.getLogger(__name__)

_MAX_NAMED = 8


class WriteWatch:
    def __init__(self, image_path: str, image_start: bytes) -> None:
        self.image_start = image_start
        """The first bytes of this image, and of no other file but its copies."""
        self._image_path = image_path
        self._refused: dict[str, str] = {}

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

    def note_refused_store(self, tree: FileTree, inode: Inode, error: OSError) -> None:
        """The kernel writes a mapping back late, and tells of a failure only if asked."""
        path = f"inode {inode.number}"
        with suppress(OSError):
            path = os.fsdecode(paths.path_of(tree, inode.number))
        if inode.nlink and path not in self._refused and len(self._refused) < _MAX_NAMED:
            self._refused[path] = os.strerror(error.errno or errno.EIO)
            _log.error("%s", self.warnings()[-1])

    def warnings(self) -> list[str]:
        return [
            f"a write to {printable(path)} failed ({reason}), and if it came from a shared "
            "mapping, its program may not know: check that file"
            for path, reason in self._refused.items()
        ]
