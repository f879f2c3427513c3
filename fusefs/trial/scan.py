"""Looking at a host folder without reading its files."""

import os
import stat
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import closing
from typing import NamedTuple

from fusefs.host import mount_table
from fusefs.transfer import host
from fusefs.transfer.entry import ancestors

# The top of an image cannot hold these.
_RESERVED = (b".snapshots", b".branches")
UNREADABLE = "it cannot be read"


class Status(NamedTuple):
    """No program can set a ctime, so an edit that keeps the size and the mtime still shows."""

    number: int
    ctime_ns: int
    mtime_ns: int
    size: int
    mode: int
    links: int

    @classmethod
    def of(cls, signature: bytes) -> "Status":
        return cls(*map(int, signature.split()))


def signature_of(it: os.stat_result) -> bytes:
    """A Status as text, which is quick to store and to compare."""
    fields = it.st_ino, it.st_ctime_ns, it.st_mtime_ns, it.st_size, it.st_mode, it.st_nlink
    return b"%d %d %d %d %d %d" % fields


class Scan:
    """The `absent` paths count as missing, though a host that ignores case would find them."""

    def __init__(
        self, folder: str, top: int, ours: tuple[str, ...], absent: Collection[bytes] = ()
    ) -> None:
        self.signatures: dict[bytes, bytes] = {}
        self.left_out: dict[bytes, str] = {}  # Each with the reason.
        self._top, self._absent = top, absent
        self._label = os.fsencode(folder)
        self._barred = dict.fromkeys(_RESERVED, "an image reserves that name")
        places = [(entry.path, "it is a mount") for entry in mount_table.entries()]
        for path, reason in [*places, *((it, "it holds the trials themselves") for it in ours)]:
            if path != folder and mount_table.is_within(path, folder):
                self._barred[os.fsencode(os.path.relpath(path, folder))] = reason

    def add(self, alone: Iterable[bytes], whole: Iterable[bytes]) -> None:
        """Look at these paths and those above them, and at all that lies below the `whole`."""
        tops = set(whole)
        names: defaultdict[bytes, set[bytes]] = defaultdict(set)
        for path in (*alone, *tops):
            for above in ancestors(path):
                names[above].add(path[len(above) :].lstrip(b"/"))
                path = above
        self.signatures[b""] = signature_of(os.fstat(self._top))
        with closing(host.Cursor(self._top)) as cursor:
            try:
                self._walk(cursor, names, tops)
            except OSError as error:
                error.filename = os.path.join(self._label, cursor.prefix)
                raise

    def _walk(self, cursor: host.Cursor, names: dict[bytes, set[bytes]], tops: set[bytes]) -> None:
        is_whole = b"" in tops
        waiting = [(self._look(cursor, None if is_whole else names[b""]), is_whole)]
        while waiting:
            folders, is_whole = waiting[-1]
            if not folders:
                waiting.pop()
                if waiting:
                    cursor.up()
                continue
            name = folders.pop()
            path = cursor.prefix + name
            try:
                cursor.down(name)
            except (PermissionError, FileNotFoundError, NotADirectoryError) as error:
                del self.signatures[path]
                if isinstance(error, PermissionError):
                    self.left_out[path] = UNREADABLE
                continue
            is_whole = is_whole or path in tops
            waiting.append((self._look(cursor, None if is_whole else names[path]), is_whole))

    def _look(self, cursor: host.Cursor, names: Iterable[bytes] | None) -> list[bytes]:
        """Return the folders among the names, which are all of the cursor's folder if None."""
        folder, prefix, folders = cursor.folder, cursor.prefix, []
        signatures, barred = self.signatures, self._barred
        for name in os.listdir(host.path_for_xattrs(folder, b"")) if names is None else names:
            path = prefix + name
            if path in self._absent:
                continue
            try:
                if path in barred:
                    if name not in _RESERVED or os.lstat(name, dir_fd=folder):
                        self.left_out[path] = barred[path]
                    continue
                status = os.lstat(name, dir_fd=folder)
            except FileNotFoundError:
                continue
            except PermissionError:
                self.left_out[path] = UNREADABLE
                continue
            kind = status.st_mode & 0o170000
            if kind == stat.S_IFSOCK:
                self.left_out[path] = "it is a socket"
                continue
            signatures[path] = signature_of(status)
            if kind == stat.S_IFDIR:
                folders.append(name)
        return folders
