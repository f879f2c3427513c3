"""What a folder of an image holds, so that a sync can pass over what the source has not changed.

Size and time are too little to go by: another file may have the same. No program can set a change
time, so a host file's, with its inode number, gives a stamp. The copy keeps that in the last digits
of its own change time, where any later change on either side spoils the match.
"""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator

from fusefs import databases
from fusefs.fs.tree.entry import STAMPS, Entry
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host.folder import HostFile, HostFolder, tick_ns

SIGNATURE = b"%d %d %d %d"  # The mode, size, modification time and stamp. A folder's size is 0.

_SPREAD = 611_953  # So that near numbers and near times do not cancel out.


def stamp_of(tree: HostFolder, file: HostFile) -> int | None:
    """Ask before reading the file. It has none while its change time proves nothing."""
    is_settled = file.ctime_ns + tick_ns(file.ctime_ns) < time.time_ns()
    return _stamp(file.status) if is_settled and not tree.may_change_unseen(file) else None


def _stamp(status: os.stat_result) -> int:
    return (status.st_ctime_ns + status.st_ino * _SPREAD) % STAMPS


class Manifest:
    """Each path is struck off as the source turns out to have it."""

    def __init__(self, *, deletes: bool) -> None:
        self.size = 0
        self._deletes = deletes
        self._signatures: dict[bytes, bytes] = {}
        self._replaced: set[bytes] = set()  # Folders in whose place the source has no folder.
        self._is_source_empty = True

    def add(self, part: bytes) -> None:
        fields = part.split(b"\0")
        self._signatures.update(zip(fields[::2], fields[1::2], strict=True))
        self.size = len(self._signatures)

    def has(self, path: bytes, status: os.stat_result) -> bool:
        """Whether the image has this very state of the file."""
        mode = status.st_mode
        size = 0 if mode & 0o170000 == stat.S_IFDIR else status.st_size
        signature = SIGNATURE % (mode, size, status.st_mtime_ns, _stamp(status))
        if self._signatures.get(path) != signature:
            return False
        del self._signatures[path]
        self._is_source_empty = False
        return True

    def check_unfollowed(self, path: bytes, label: bytes) -> None:
        """A symlink that leads nowhere now may lead to a disk that is not mounted."""
        if self._deletes and path in self._signatures and self._type_of(path) != stat.S_IFLNK:
            problem = "it leads nowhere, and the image has what it led to: fix or remove it"
            raise OSError(errno.ENOENT, problem, os.path.join(label, path))

    def striking(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """An archive may have no entries for its folders."""
        folder = b""
        for entry in entries:
            if entry.path:
                self._is_source_empty = False
                if self._strike(entry.path) == stat.S_IFDIR and not stat.S_ISDIR(entry.mode):
                    self._replaced.add(entry.path)
                if folder != (folder := entry.path.rpartition(b"/")[0]):
                    for above in ancestors(entry.path):
                        if self._strike(above) not in (None, stat.S_IFDIR) and self._deletes:
                            facts = entry.uid, entry.gid, entry.atime_ns, entry.mtime_ns
                            yield Entry(above, stat.S_IFDIR | 0o755, *facts)
            yield entry

    def missing(self, is_excluded: Callable[[bytes, bool], bool], label: bytes) -> list[bytes]:
        """The topmost paths that the source lacks, once all of it is read.

        If nothing is to be deleted, only those that may be a database's side files.
        """
        left = self._signatures
        if not self._deletes:
            return [path for path in left if databases.database_of(path) != path]
        if self._is_source_empty:
            problem = "it is empty, so --delete would remove everything: check that it is mounted"
            raise OSError(errno.EINVAL, problem, label)
        spared = {path for path in left if is_excluded(path, self._type_of(path) == stat.S_IFDIR)}
        spared.update(*map(ancestors, list(spared)))
        if clashes := spared & self._replaced:
            problem = "it would replace a folder that holds excluded files: move or delete those"
            raise OSError(errno.ENOTEMPTY, problem, min(clashes))
        gone = left.keys() - spared
        return sorted(path for path in gone if path.rpartition(b"/")[0] not in gone)

    def _strike(self, path: bytes) -> int | None:
        """Returns the type that the image has there, the first time."""
        kind = self._type_of(path) if path in self._signatures else None
        self._signatures.pop(path, None)
        return kind

    def _type_of(self, path: bytes) -> int:
        return stat.S_IFMT(int(self._signatures[path].partition(b" ")[0]))
