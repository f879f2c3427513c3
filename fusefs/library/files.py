"""File objects: Python's own buffered and text classes, over a raw file in an image."""

import errno
import io
import operator
import weakref
from collections.abc import Callable
from typing import IO, TYPE_CHECKING, Any, TypeVar, cast

from fusefs.library import interpreter
from fusefs.library.raw_file import FLAGS, PIECE_BYTES, ClosedWhenFree, RawFile, as_bytes
from fusefs.library.session import Session
from fusefs.storage.limits import BLOCK_BYTES

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_Buffered = TypeVar("_Buffered", bound=type[io.BufferedIOBase])
_File = TypeVar("_File", bound="BinaryFile")


def _session_first(cls: _Buffered) -> _Buffered:
    """Make each method take the session's lock before the buffer's own.

    Otherwise a thread that waits for a transaction would hold a buffer that the transaction must
    flush, and what it buffered meanwhile would be undone with the transaction.
    """

    def locked(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(self: Any, *arguments: object) -> Any:
            file = self.file
            with self.session.lock:
                if file.serves_buffer:
                    if self.is_cut_off:
                        reason = "another thread was using the file at `fork`: open it again"
                        raise OSError(errno.ESTALE, reason, file.name)
                    return method(self, *arguments)
                try:
                    file.serves_buffer = True
                    return method(self, *arguments)
                finally:
                    file.serves_buffer = False
                    if file.holds_signals:
                        file.holds_signals = False
                        interpreter.signals_held.__exit__()

        return call

    def in_pieces(write: Callable[..., int]) -> Callable[..., int]:
        """A signal is handled between two of them."""

        def call(self: Any, data: "ReadableBuffer") -> int:
            with self.session.lock:
                if self.session.transactions.open or self.session.is_parents:
                    self.file.check_may_change()
                if type(data) is bytes and len(data) <= PIECE_BYTES:
                    return write(self, data)
                with as_bytes(data) as view:
                    starts = range(0, len(view) or 1, PIECE_BYTES)
                    return sum(write(self, view[at : at + PIECE_BYTES]) for at in starts)

        return call

    reading = ("peek", "read", "read1", "readinto", "readinto1", "readline")
    for name in (*reading, "write", "flush", "seek", "truncate"):
        if hasattr(cls, name):
            method = locked(getattr(cls, name))
            setattr(cls, name, in_pieces(method) if name == "write" else method)
    return cls


class BinaryFile(ClosedWhenFree):
    file: RawFile
    is_from_fsspec = False
    is_cut_off = False

    def flush(self) -> None:
        super().flush()  # type: ignore[misc]
        self.file.flush()

    def close(self) -> None:
        with self.session.lock, interpreter.signals_held:
            self.set_finalizing(False)
            if self.is_cut_off:
                self.file.close()
            else:
                super().close()

    def after_fork(self) -> None:
        """A thread that was inside the buffer has left it locked for good."""
        self.is_cut_off |= self.file.serves_buffer

    def detach(self) -> RawFile:
        with self.session.lock, interpreter.signals_held:
            raw: RawFile = super().detach()  # type: ignore[misc]
            raw.stand_alone()
            self.set_finalizing(False)
        return raw


@_session_first
class _Reader(BinaryFile, io.BufferedReader):
    def __reduce_ex__(self, _protocol: object) -> tuple[Any, ...]:
        return _unpickled_reader, self.file.pickled(self.tell())


def _unpickled_reader(*pickled: Any) -> _Reader:
    return _buffered(_Reader, RawFile.unpickled(*pickled), BLOCK_BYTES)


def _buffered(kind: Callable[[RawFile, int], _File], raw: RawFile, size_bytes: int) -> _File:
    buffer = kind(raw, size_bytes)
    buffer.session, buffer.file, raw.handle.file = (
        raw.session,
        raw,
        weakref.ref(cast(io.IOBase, buffer)),
    )
    raw.set_finalizing(False)
    return buffer


@_session_first
class _Writer(BinaryFile, io.BufferedWriter):
    pass


@_session_first
class _Random(BinaryFile, io.BufferedRandom):
    pass


class _Text(ClosedWhenFree, io.TextIOWrapper):
    mode: str

    def reconfigure(self, **options: Any) -> None:
        super().reconfigure(**options)
        self.set_finalizing(not self.write_through)  # Else the buffer has it all.


def open_file(
    session: Session,
    path: bytes,
    mode: str,
    buffering: int,
    encoding: str | None,
    errors: str | None,
    newline: str | None,
) -> IO[Any]:
    letter = _check_arguments(mode, buffering, encoding, errors, newline)
    with session.lock, interpreter.signals_held:
        raw = RawFile(session, path, letter, "+" in mode)
        if not buffering:
            raw.stand_alone()
            return cast(IO[Any], raw)
        kind = _Random if "+" in mode else _Reader if letter == "r" else _Writer
        buffer: Any = _buffered(kind, raw, buffering if buffering > 1 else BLOCK_BYTES)
        if "b" in mode:
            return cast(IO[Any], buffer)
        # Text goes straight on to the buffer, which is then all that the session has to flush.
        text = _Text(buffer, encoding, errors, newline, buffering == 1, write_through=True)
        text.session, text.mode = session, mode
        text.set_finalizing(False)
        return text


def _check_arguments(
    mode: str, buffering: int, encoding: str | None, errors: str | None, newline: str | None
) -> str:
    """Return the mode's main letter. A bad argument must not cost a file its contents."""
    letter = mode.replace("+", "", 1).replace("b" if "b" in mode else "t", "", 1)
    if letter not in FLAGS:
        raise ValueError(f"invalid mode: {mode!r}")
    if "b" in mode:
        if (encoding, errors, newline) != (None, None, None):
            raise ValueError("binary mode doesn't take an encoding, errors or newline argument")
    elif not operator.index(buffering):
        raise ValueError("can't have unbuffered text I/O")
    else:
        io.TextIOWrapper(io.BytesIO(), encoding, errors, newline).close()
    return letter
