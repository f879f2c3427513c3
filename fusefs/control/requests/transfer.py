"""Import and export."""

import errno
import os
import posixpath
import stat
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

from fusefs.control.clashes import until_done
from fusefs.control.failures import naming
from fusefs.control.requests.browse import find_tree
from fusefs.control.steps import Context, Mappings, Output, Steps
from fusefs.fs.history import snapshots
from fusefs.fs.history.long_change import LongChange
from fusefs.fs.posix import namespace, paths
from fusefs.fs.records.catalog import Kind
from fusefs.storage import Progress
from fusefs.transfer.chunks import ArchiveError, read_chunks
from fusefs.transfer.compression import decompress
from fusefs.transfer.entry import Entry, Notes
from fusefs.transfer.folder_reader import read_folder
from fusefs.transfer.folder_writer import exists_error
from fusefs.transfer.tar_reader import read_tar
from fusefs.transfer.tar_writer import write_tar
from fusefs.transfer.tree_reader import TreeReader
from fusefs.transfer.tree_writer import TreeWriter

_STEP_BYTES = 2 << 20
_ENTRY_BYTES = 16 << 10  # Data that takes as long to store as an entry does.


def import_tree(
    context: Context,
    path: bytes,
    from_mount_point: bool,
    label: bytes,
    image: tuple[int, int] | None,
    uid: int,
    gid: int,
) -> Steps[dict[str, Any]]:
    """Import the client's one file, called `label`: a folder, or a tar file in any form."""
    (file,) = context.files
    if context.mount.describe()["pid"] and not stat.S_ISREG(os.fstat(file).st_mode):
        # Reading anything else could wait for ever, or for this very mount.
        raise OSError(errno.EAGAIN, "the image has just been mounted: try again")
    tree, inner = find_tree(context, path, from_mount_point)
    if tree.kind is Kind.SNAPSHOT:
        raise OSError(errno.EROFS, "a snapshot cannot change: import into a branch of it", path)
    source = _Source(file, label, image)

    def steps() -> Generator[Progress | None, None, None]:
        changes: list[tuple[int, bytes | None]] = []
        source.notes = Notes()
        with LongChange(context.fs, tree) as change, closing(source.entries()) as entries:
            writer = TreeWriter(change.draft, uid, gid, changes.extend, source.notes)
            written_bytes = step_bytes = 0
            for size_bytes in writer.write(entries, inner):
                written_bytes += size_bytes
                step_bytes += size_bytes + _ENTRY_BYTES
                if step_bytes >= _STEP_BYTES:
                    step_bytes = 0
                    yield source.progress(written_bytes)
            yield from change.merge()
            context.mount.changed(tree, changes)
            yield from change.free_replaced()

    try:
        yield from until_done(steps)
    except ArchiveError as error:
        error.filename = label
        raise
    context.fs.commit()
    return {"warnings": source.notes.lines()}


class _Source:
    def __init__(self, file: int, label: bytes, image: tuple[int, int] | None) -> None:
        self.notes = Notes()
        self._file = file
        self._label = label
        self._image = image
        self._status = os.fstat(file)
        self._is_regular = stat.S_ISREG(self._status.st_mode)
        self._start = os.lseek(file, 0, os.SEEK_CUR) if self._is_regular else None

    def entries(self) -> Generator[Entry, None, None]:
        """A regular file, which is all that a mount takes, can be read more than once."""
        if self._start is not None:
            os.lseek(self._file, self._start, os.SEEK_SET)
        if stat.S_ISDIR(self._status.st_mode):
            yield from read_folder(self._file, self._label, self._image, self.notes)
            return
        # A thread that waited on a pipe would hold up the report of a failure.
        with closing(decompress(self._chunks(), ahead=self._is_regular)) as chunks:
            yield from read_tar(chunks, self.notes)

    def progress(self, written_bytes: int) -> Progress:
        if self._is_regular:
            return Progress(os.lseek(self._file, 0, os.SEEK_CUR), self._status.st_size)
        return Progress(written_bytes, 0)

    def _chunks(self) -> Iterator[bytes]:
        with naming(os.fsdecode(self._label)):
            yield from read_chunks(self._file)


def export_tree(
    context: Context,
    path: bytes,
    from_mount_point: bool,
    snapshot: bytes | None,
    taken: dict[str, bytes],
) -> Steps[dict[str, Any]]:
    """Output a plain tar file. `taken` has the host's path of each name that is in the way."""
    yield Mappings()
    if snapshot is None:
        tree, inner = find_tree(context, path, from_mount_point)
    else:
        tree, inner = snapshots.open_tree(context.fs, Kind.SNAPSHOT, snapshot), path
    with naming(os.fsdecode(path)):
        top, name = paths.resolve(tree, inner), posixpath.basename(inner)
    for text, host_path in taken.items():
        other = os.fsencode(text)
        if namespace.lookup(tree, top, other) if top.is_directory else other == name:
            raise exists_error(host_path)
    notes = Notes()
    reader = TreeReader(tree, notes)
    done_bytes = 0
    with context.fs.using(tree):
        for chunk in write_tar(reader.entries(top.number, name)):
            done_bytes += len(chunk)
            yield Output(chunk)
            yield Progress(done_bytes, 0)
    return {"warnings": notes.lines(), "changed": reader.changed}
