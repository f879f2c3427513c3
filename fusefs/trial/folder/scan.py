"""Looking at a host folder without reading its files."""

import os
import stat
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from fusefs.fs.tree.relative_paths import ancestors
from fusefs.fs.tree.walk import Walk
from fusefs.host import mount_table
from fusefs.host.folder import HostFile, HostFolder, path_for_xattrs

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


def has_unseen_links(signatures: dict[bytes, bytes]) -> bool:
    files = Counter(it for it in map(Status.of, signatures.values()) if not stat.S_ISDIR(it.mode))
    return any(count < status.links for status, count in files.items())


class Scan:
    """The `absent` paths count as missing, though a host that ignores case would find them.

    It enters no mount, but for those on the way to the `roots`.
    """

    def __init__(
        self,
        folder: str,
        top: int,
        ours: tuple[str, ...],
        absent: Collection[bytes] = (),
        roots: Collection[str] = (),
    ) -> None:
        self.signatures: dict[bytes, bytes] = {}
        self.left_out: dict[bytes, str] = {}  # Each with the reason.
        self._top, self._absent = top, absent
        self._label = os.fsencode(folder)
        self._barred = dict.fromkeys(_RESERVED, "an image reserves that name")
        places = [
            (entry.path, "it is a mount")
            for entry in mount_table.entries()
            if not any(mount_table.is_within(root, entry.path) for root in roots)
        ]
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
        with closing(HostFolder(self._top)) as host:
            top = _Folder(host.top(), b"", b"" in tops)
            walk = Walk(_Folders(self, host, names, tops), top)
            try:
                for _ in walk:
                    continue
            except OSError as error:
                error.filename = os.path.join(self._label, walk.path)
                raise

    def look(self, folder: int, prefix: bytes, names: Iterable[bytes] | None) -> list[bytes]:
        """Return the folders among the names, which are all of the folder's if None."""
        folders = []
        signatures, barred = self.signatures, self._barred
        for name in os.listdir(path_for_xattrs(folder, b"")) if names is None else names:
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


class _Folder(NamedTuple):
    file: HostFile
    prefix: bytes
    is_whole: bool
    is_directory: bool = True


class _Folders(NamedTuple):
    """The folders of a scan, as a tree. Listing one looks at its files, which need no nodes."""

    scan: Scan
    host: HostFolder
    chosen: dict[bytes, set[bytes]]
    tops: set[bytes]

    def names(self, folder: _Folder) -> Iterator[bytes]:
        names = None if folder.is_whole else self.chosen[folder.prefix[:-1]]
        yield from sorted(self.scan.look(self.host.descriptor(folder.file), folder.prefix, names))

    def lookup(self, folder: _Folder, name: bytes) -> _Folder | None:
        path = folder.prefix + name
        try:
            if (file := self.host.lookup(folder.file, name)) and file.is_directory:
                self.host.descriptor(file)
                return _Folder(file, path + b"/", folder.is_whole or path in self.tops)
        except PermissionError:
            self.scan.left_out[path] = UNREADABLE
        except (FileNotFoundError, NotADirectoryError):
            pass
        del self.scan.signatures[path]
        return None

    def current(self, node: _Folder) -> _Folder:
        return node
