"""Every trick that the library plays on the interpreter, each with its reason.

A volume runs inside somebody else's program, whose signal handlers, finalizers and generators can
cut into an operation or a transaction. Python has no plain way to guard against these.
"""

# The wrappers in `signal` convert to enums, at several times the cost of the calls themselves.
import _signal  # type: ignore[import-not-found]
import _thread
import dis
import inspect
import operator
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from itertools import compress
from time import monotonic
from types import FrameType
from typing import Any

_NUMBERS = tuple(
    int(signal.Signals[f"SIG{name}"])
    for name in ("INT", "TERM", "HUP", "QUIT", "ALRM", "VTALRM", "XCPU", "USR1", "USR2")
)
# A second Ctrl-C after so long ends an operation that may never end by itself.
_PATIENCE_SECONDS = 3.0

_GENERATOR = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR
_ENTERING = (("contextlib", "__enter__"), ("contextlib", "__aenter__"))
_FIXTURES = ("_pytest", "pytest_asyncio")
_WAITING = ("threading", "selectors")


class _SignalHold:
    """Signals wait for the end of the operation in hand, since a handler may raise at any line.

    Blocking them would not do: another thread takes the signal, and its handler still runs in the
    main one. So the program's handlers are exchanged for one that takes a note, and then put back.
    It is a context that nests, and does nothing outside the main thread, where no handler runs.
    """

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
        for number in compress(_NUMBERS, map(callable, map(_signal.getsignal, _NUMBERS))):
            handler = _signal.getsignal(number)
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


signals_held = _SignalHold()
os.register_at_fork(after_in_child=signals_held.after_fork)


class Finalized:
    """Python drops a Ctrl-C that lands in a finalizer, so a closed file's must run no Python code.

    `__del__` is therefore looked up on the instance, where a built-in can take its place.
    """

    __del__ = property(operator.attrgetter("_finalize"))

    def when_dropped(self) -> None:
        raise NotImplementedError

    def set_finalizing(self, is_on: bool) -> None:
        if is_on:
            vars(self).pop("_finalize", None)
        else:
            vars(self)["_finalize"] = tuple  # It does nothing.

    def _finalize(self) -> None:
        try:
            self.when_dropped()
        except KeyboardInterrupt:  # The new thread raises it again once this has returned.
            _thread.start_new_thread(_thread.interrupt_main, ())


def current_task() -> Any:
    """Without importing asyncio, which is slow, for a program that has not."""
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio and asyncio.current_task()
    except RuntimeError:
        return None


def generator_around_caller() -> FrameType | None:
    """The generator that holds the `with` block being entered, unless it yields to pass that on.

    A generator shares its caller's thread and context, so only its frame tells whose change is
    whose. One that `contextmanager` or a pytest fixture drives means its caller to be inside.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not frame.f_code.co_flags & _GENERATOR:  # Up to the context manager's own.
        frame = frame.f_back
    while frame and frame.f_code.co_flags & _GENERATOR:
        driver = frame.f_back
        while driver and driver.f_code.co_flags & _GENERATOR:
            driver = driver.f_back
        package = _package_of(driver) if driver else ""
        if package in _FIXTURES:
            return None
        if driver is None or (package, driver.f_code.co_name) not in _ENTERING:
            # Only its task tells an asynchronous one's `yield` from an `await`.
            is_async = frame.f_code.co_flags & inspect.CO_ASYNC_GENERATOR
            return None if is_async and not current_task() else frame
        frame = driver.f_back
    return None


def is_suspended(generator: FrameType) -> bool:
    return generator.f_back is None


def may_wait_for_us(thread: int) -> bool:
    """Whether another thread has ended or is waiting for some thread, which no lock would tell.

    A wait inside compiled code does not show. It is assumed if such code, as pyarrow's, made us.
    A thread that sleeps may be polling.
    """
    frame = sys._current_frames().get(thread)
    is_foreign = isinstance(threading.current_thread(), threading._DummyThread)
    return frame is None or is_foreign or _package_of(frame) in _WAITING or _sleeps(frame)


def _sleeps(frame: FrameType) -> bool:
    code, line = frame.f_code, frame.f_lineno
    return "sleep" in code.co_names and any(
        step.argval == "sleep" and step.positions and step.positions.lineno == line
        for step in dis.get_instructions(code)
    )


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
