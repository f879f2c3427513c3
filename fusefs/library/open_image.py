"""OpenImage: a session's image in this process, which a reader can give up and open again."""

import os
from dataclasses import replace

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.inode import Inode
from fusefs.library import interpreter
from fusefs.library.handles import Handles
from fusefs.library.source import Source
from fusefs.storage.location import disown_file, is_remote, name_by_descriptor


class OpenImage:
    def __init__(self, source: Source, fs: FileSystem | None, handles: Handles) -> None:
        self.source = source
        self.fs = fs  # None while it is given up.
        self.is_writable = fs is not None and fs.store.io.writable
        # Where the paths of some folders lead, while it is only read and so cannot change.
        self.folders: dict[bytes, tuple[FileTree, Inode]] = {}
        self._handles = handles
        self._file = _status(source.place)

    def is_at(self, host_path: object) -> bool:
        other = _status(host_path)
        return bool(self._file and other and os.path.samestat(self._file, other))

    def reopen(self, *, writable: bool) -> FileSystem:
        """Open files carry on. After a failure it is left given up."""
        with interpreter.signals_held:
            if old := self._give_up():
                old.close()
        try:
            fs = self.source.reopen(writable=writable)
        except OSError as error:
            error.filename = self.source.name
            raise
        with interpreter.signals_held:
            self.fs, self.is_writable = fs, writable
            self._handles.fasten(fs)
        return fs

    def after_fork(self) -> None:
        """In the child, which must neither write to its parent's image nor keep it locked."""
        if not (fs := self.fs):
            return
        if fs.origin:
            fs.origin.disown()
        if self.is_writable:
            fs.store.latch.trip("the image belongs to the parent process")
        else:
            self._give_up()
        if self._file:
            if self.is_writable or self.is_at(self.source.place):
                disown_file(fs.store.io)
            else:  # It was deleted or moved.
                self.source = replace(self.source, place=name_by_descriptor(fs.store.io))

    def _give_up(self) -> FileSystem | None:
        fs, self.fs = self.fs, None
        self.folders = {}
        self._handles.loosen()
        return fs


def _status(place: object) -> os.stat_result | None:
    if not isinstance(place, str | bytes | os.PathLike) or is_remote(os.fsdecode(place)):
        return None
    try:
        return os.stat(place)
    except OSError:
        return None
