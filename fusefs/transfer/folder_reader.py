"""Reading a folder of the host, or one file."""

import errno
import os
import stat
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial

from fusefs import databases
from fusefs.fs.tree.entry import Entry, entry_of
from fusefs.fs.tree.prefixes import TOP
from fusefs.fs.tree.resolve import Finder
from fusefs.fs.tree.walk import Walk
from fusefs.host.folder import HostFile, HostFolder, Identity, identity_of
from fusefs.sorted_records import SortedRecords
from fusefs.transfer.manifest import stamp_of
from fusefs.transfer.notes import Notes
from fusefs.transfer.tree_reader import TreeReader

# It takes a path, and whether that is a folder.
LeavesOut = Callable[[bytes, bool], bool]
IsThere = Callable[[bytes, os.stat_result], bool]  # Whether the image has that state already.


class _Sifted(HostFolder):
    """Lists no file that `is_there`, which spares most of a sync's work. Hard links are listed."""

    def __init__(self, top: int, is_there: IsThere | None, leaves_out: LeavesOut) -> None:
        super().__init__(top)
        self.walk = Walk(self, self.top(), folders_last=True, strict=True)
        self._is_there, self._leaves_out = is_there, leaves_out

    def names(self, folder: HostFile) -> Iterator[bytes]:
        if not self._is_there:
            return super().names(folder)
        prefix = self.walk.path + b"/" if folder.folder else b""
        descriptor, is_there, left = self.descriptor(folder), self._is_there, SortedRecords()
        for name in super().names(folder):
            try:
                status, path = os.lstat(name, dir_fd=descriptor), prefix + name
            except OSError:  # The walk meets it again, and names the file.
                left.add(name)
                continue
            is_plain = status.st_nlink == 1 and status.st_mode & 0o170000 == stat.S_IFREG
            if not is_plain or self._leaves_out(path, False) or not is_there(path, status):
                left.add(name)
        return iter(left)


def read_folder(
    top: int,
    label: bytes,
    image: Identity | None,
    notes: Notes,
    leaves_out: LeavesOut,
    is_there: IsThere | None,
) -> Generator[Entry, None, None]:
    """Errors call the folder `label`. The image that is being filled is left out."""

    def is_left_out(path: bytes, file: HostFile) -> bool:
        if leaves_out(path, file.is_directory):
            return True
        if is_image := identity_of(file.status) == image:
            notes.add(path, "left out, since it is the image itself")
        return is_image

    has = (lambda path, file: is_there(path, file.status)) if is_there else None
    with closing(_Sifted(top, is_there, leaves_out)) as folder:
        reader = TreeReader(folder, notes, os.path.join(label, b""), partial(stamp_of, folder), has)
        started_ns = time.time_ns()
        for entry in reader.walked(folder.walk, is_left_out):
            yield entry
            if databases.is_side_file(entry.path) and entry.size:
                _note_if_torn(top, entry.path, started_ns, notes)


def _note_if_torn(top: int, side: bytes, started_ns: int, notes: Notes) -> None:
    """A checkpoint between the two reads leaves a database and a log that do not fit."""
    database = databases.database_of(side)
    with suppress(OSError):
        is_log = side in databases.logs_of(database)
        if is_log and os.lstat(database, dir_fd=top).st_ctime_ns > started_ns:
            problem = "it was written meanwhile, so its copy may not fit that of its log"
            notes.add(database, f"{problem}: stop its program, and import again")


def read_file(file: int, label: bytes) -> Generator[Entry, None, None]:
    with closing(HostFolder(file)) as tree:
        if not tree.top().size and os.pread(file, 1, 0):  # As in /proc.
            raise OSError(errno.EINVAL, "it does not tell its size: copy it to a file first", label)
        name, stamp = os.path.basename(label), stamp_of(tree, tree.top())
        yield entry_of(tree, tree.top(), name, label.removesuffix(name))._replace(stamp=stamp)


def read_paths(
    top: int, label: bytes, paths: Iterable[bytes], failures: list[tuple[bytes, int]]
) -> Generator[Entry, None, None]:
    """Only these paths, each folder before what it holds.

    One that is forbidden or has gone is added to `failures` with its errno, and left out.
    """
    label = os.path.join(label, b"")
    with closing(HostFolder(top)) as folder:
        finder, reader = Finder(folder), TreeReader(folder, Notes(), label)
        for path in paths:
            try:
                file = finder.find(path)
                if file is None:
                    raise FileNotFoundError(errno.ENOENT, "it has gone")
                yield from reader.entry(file, TOP, path)
            except OSError as error:
                if not (path and isinstance(error, PermissionError | FileNotFoundError)):
                    error.filename = label + path
                    raise
                failures.append((path, error.errno or errno.EIO))
