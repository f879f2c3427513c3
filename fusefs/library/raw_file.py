"""The unbuffered file in an image."""

import errno
import io
import operator
import os
import sys
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from fusefs.fs.posix import content, holes
from fusefs.fs.records.limits import MAX_FILE_BYTES, refuse
from fusefs.library import calls, interpreter, workers
from fusefs.library.handles import FileMark, Handle
from fusefs.library.session import Session
from fusefs.library.source import Source

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

PIECE_BYTES = 1 << 20
FLAGS = {
    "r": 0,
    "w": os.O_CREAT | os.O_TRUNC,
    "x": os.O_CREAT | os.O_EXCL,
    "a": os.O_CREAT | os.O_APPEND,
}


class ClosedWhenFree(interpreter.Finalized):
    session: Session
    close: Callable[[], None]

    def when_dropped(self) -> None:
        if hasattr(self, "session"):
            self.session.when_free(self.close)


class RawFile(ClosedWhenFree, io.RawIOBase):
    def __init__(
        self,
        session: Session,
        path: bytes,
        letter: str,
        updating: bool,
        handle: Handle | None = None,
    ) -> None:
        self.set_finalizing(False)  # A buffer, which must be flushed first, closes it.
        self.session = session
        self.name = os.fsdecode(path)
        self.mode = letter + ("b+" if updating else "b")
        if self.mode == "wb+" and sys.version_info < (3, 15):
            self.mode = "rb+"  # As FileIO's.
        self.after_close = ExitStack()
        self.serves_buffer = False  # While a method of its buffer runs.
        self.holds_signals = False
        self._readable, self._writable = updating or letter == "r", updating or letter != "r"
        self._appends = letter == "a"
        self._position = 0
        flags = FLAGS[letter] | (os.O_RDWR if self._writable else os.O_RDONLY)
        if self._writable:
            self.check_may_change()
        self.handle: Handle = handle or self._call(calls.open_file, session, path, flags, 0o666)
        if self._appends:
            self.seek(0, os.SEEK_END)

    def stand_alone(self) -> None:
        """It has no buffer, so it is the file that the session flushes and closes."""
        self.handle.file = weakref.ref(self)
        self.set_finalizing(True)

    def check_may_change(self) -> None:
        if self.session.transactions.open or self.session.is_parents:
            self._check_open()
            self.session.run(self.session.transactions.check_may_change, names=(self.name,))

    def __reduce_ex__(self, _protocol: object) -> tuple[Any, ...]:
        return RawFile.unpickled, self.pickled(self._position)

    def pickled(self, position: int) -> tuple[Source, bytes, FileMark, int]:
        self._check_open()
        return self.session.source_for_copy(), os.fsencode(self.name), self.handle.mark, position

    @staticmethod
    def unpickled(source: Source, path: bytes, mark: FileMark, position: int) -> "RawFile":
        """It has a session of its own, which ends with it."""
        session, handle = Session(source), Handle(mark)
        session.handles.loose[handle] = None
        file = RawFile(session, path, "r", False, session.hold(handle))
        file._position = position
        file.after_close.callback(session.close)
        file.stand_alone()
        return file

    def __repr__(self) -> str:
        return f"<fusefs file name={self.name!r} mode={self.mode!r}>"

    def readable(self) -> bool:
        self._check_open()
        return self._readable

    def writable(self) -> bool:
        self._check_open()
        return self._writable

    def seekable(self) -> bool:
        self._check_open()
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        with self.session.lock, as_bytes(buffer) as view:
            self._check(self._readable, "reading")
            done_bytes = 0
            while data := self._call(self._read, min(PIECE_BYTES, len(view) - done_bytes)):
                view[done_bytes : done_bytes + len(data)] = data
                done_bytes += len(data)
                if len(data) < PIECE_BYTES:
                    break
            return done_bytes

    def readall(self) -> bytes:
        self._check(self._readable, "reading")
        return bytes(self._call(self._read, MAX_FILE_BYTES))

    def write(self, buffer: "ReadableBuffer") -> int:
        """As write(2) does, it fails only if it could write nothing."""
        with self.session.lock, as_bytes(buffer) as view:
            self._check(self._writable, "writing")
            if not self.serves_buffer:  # What a buffer holds was checked on its way in.
                self.check_may_change()
            for start in range(0, len(view), PIECE_BYTES):
                self._hold_for_buffer()
                with interpreter.signals_held:  # An OSError from a handler is not a short write.
                    try:
                        self._call(self._write, bytes(view[start : start + PIECE_BYTES]))
                    except OSError:
                        if start:
                            return start
                        raise
            return len(view)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        offset = operator.index(offset)
        with self.session.lock:
            self._check_open()
            self._hold_for_buffer()
            if whence == os.SEEK_CUR:
                offset += self._position
            elif whence == os.SEEK_END:
                offset += self._call(lambda: self.handle.find()[1].size)
            elif whence in (os.SEEK_DATA, os.SEEK_HOLE):
                offset = self._call(self._find, offset, whence)
            elif whence != os.SEEK_SET:
                raise refuse(errno.EINVAL)
            if not 0 <= offset <= MAX_FILE_BYTES:
                raise refuse(errno.EINVAL)
            self._position = offset
            return offset

    def truncate(self, size: int | None = None) -> int:
        self._check(self._writable, "writing")
        size = self._position if size is None else operator.index(size)
        with self.session.lock:
            self.check_may_change()
            self._call(self._truncate, size)
        return size

    def flush(self) -> None:
        super().flush()
        session = self.session
        if self._writable and workers.is_worker() and not (session.closed or session.is_parents):
            self._call(session.commit_in_worker)

    def close(self) -> None:
        with self.session.lock, interpreter.signals_held:
            if self.closed:
                return
            self.set_finalizing(False)
            with self.after_close:
                super().close()
                if self.handle in self.session.handles.loose:
                    self.session.let_go(self.handle)
                elif not self.session.closed:
                    self._call(self.session.let_go, self.handle)
                    if self._writable:
                        self._call(self.session.commit_in_worker)

    def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        with self.session.lock:
            self._hold_for_buffer()
            return self.session.run(function, *arguments, names=(self.name,))

    def _hold_for_buffer(self) -> None:
        """Until the buffer has taken in the result. Else it would write the same bytes again."""
        if self.serves_buffer and not self.holds_signals:
            interpreter.signals_held.__enter__()
            self.holds_signals = True

    def _check_open(self) -> None:
        if self.closed:
            raise ValueError("I/O operation on closed file")

    def _check(self, is_allowed: bool, purpose: str) -> None:
        self._check_open()
        if not is_allowed:
            raise io.UnsupportedOperation(f"File not open for {purpose}")

    def _read(self, size_bytes: int) -> "ReadableBuffer":
        data = content.read(*self.handle.find(), self._position, size_bytes)
        self._position += len(data)
        return data

    def _write(self, data: bytes) -> None:
        tree, inode = self.handle.find()
        self.session.handles.note_write(tree, inode.number)
        offset = inode.size if self._appends else self._position
        content.write(tree, inode, offset, data)
        self._position = offset + len(data)

    def _truncate(self, size: int) -> None:
        tree, inode = self.handle.find()
        self.session.handles.note_write(tree, inode.number)
        content.truncate(tree, inode, size)

    def _find(self, offset: int, whence: int) -> int:
        seek = holes.seek_data if whence == os.SEEK_DATA else holes.seek_hole
        return seek(*self.handle.find(), offset)


def as_bytes(buffer: "ReadableBuffer") -> memoryview:
    with memoryview(buffer) as whole:
        return whole.cast("B") if whole.nbytes else memoryview(b"")  # `cast` refuses empty arrays.
