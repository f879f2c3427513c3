"""Signals wait for the end of the operation in hand, since a handler may raise at any line.

Blocking them would not do: another thread takes the signal, and its handler still runs in the
main one. So the program's handlers are exchanged for one that takes a note, and then put back.
"""

# The wrappers in `signal` convert to enums, at several times the cost of the calls themselves.
import _signal  # type: ignore[import-not-found]
import _thread
import os
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from time import monotonic
from types import FrameType

_NUMBERS = tuple(
    int(signal.Signals[f"SIG{name}"])
    for name in ("INT", "TERM", "HUP", "QUIT", "ALRM", "VTALRM", "XCPU", "USR1", "USR2")
)
# A second Ctrl-C after so long ends an operation that may never end by itself.
_PATIENCE_SECONDS = 3.0


class _Hold:
    """A context that nests. It does nothing outside the main thread, where no handler runs."""

    def __init__(self) -> None:
        self._main_thread = threading.main_thread().ident
        self._depth = 0
        self._handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._exchanged: list[int] = []
        self._arrived: dict[int, tuple[float, FrameType | None]] = {}
        self._stand_in = self._note

    def __enter__(self) -> None:
        if _thread.get_ident() != self._main_thread:
            return
        self._depth += 1
        if self._depth == 1:
            try:
                self._exchange()
            except BaseException:
                self.__exit__()
                raise

    def __exit__(self, *_: object) -> None:
        if _thread.get_ident() != self._main_thread:
            return
        self._depth -= 1
        if self._depth:
            return
        try:
            self._put_back()
        finally:
            if self._arrived:
                self._deliver()

    def after_fork(self) -> None:
        """The thread that forked is the child's main one, and the parent's signals are not its."""
        self._arrived.clear()
        if _thread.get_ident() != self._main_thread:
            self._main_thread, self._depth = _thread.get_ident(), 0
            self._put_back()

    def _exchange(self) -> None:
        self._exchanged = []
        for number in _NUMBERS:
            handler = _signal.getsignal(number)
            if not callable(handler):
                continue
            if handler is not self._stand_in:  # Else a signal cut into `_put_back`.
                self._handlers[number] = handler
            self._exchanged.append(number)
            try:
                _signal.signal(number, self._stand_in)
            except ValueError:  # No handler runs in a subinterpreter.
                self._exchanged.pop()

    def _put_back(self) -> None:
        while self._exchanged:
            number = self._exchanged.pop()
            _signal.signal(number, self._handlers[number])

    def _note(self, number: int, frame: FrameType | None) -> None:
        handler = self._handlers[number]
        if self._depth:
            first_time, _ = self._arrived.setdefault(number, (monotonic(), frame))
            is_overdue = monotonic() - first_time > _PATIENCE_SECONDS
            if not (is_overdue and handler is signal.default_int_handler):
                return
            del self._arrived[number]
        handler(number, frame)

    def _deliver(self) -> None:
        """Every handler runs, even if one raises."""
        arrived, self._arrived = self._arrived, {}
        with ExitStack() as handling:
            for number, (_, frame) in reversed(arrived.items()):
                handling.callback(self._handlers[number], number, frame)


held = _Hold()
os.register_at_fork(after_in_child=held.after_fork)


def interrupt_again() -> None:
    """For a finalizer, whose exceptions Python drops. The new thread runs once it has returned."""
    _thread.start_new_thread(_thread.interrupt_main, ())
