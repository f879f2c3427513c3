"""Which code is inside a transaction's block, where tasks and generators share one thread."""

import inspect
import sys
import threading
from contextvars import ContextVar
from types import FrameType
from typing import Any

_GENERATOR = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR
_ENTERING = (("contextlib", "__enter__"), ("contextlib", "__aenter__"))
_FIXTURES = ("_pytest", "pytest_asyncio")

# A task inherits these from the code that starts it.
_entered: ContextVar[tuple["Scope", ...]] = ContextVar("fusefs transactions", default=())


class Scope:
    """Make it from the frame that is entering the block."""

    def __init__(self, frame: FrameType | None) -> None:
        self.thread = threading.get_ident()
        self.is_left = False
        self._task = _current_task()
        self._generator = _generator_around(frame)
        if self._generator and self._generator.f_code.co_flags & inspect.CO_ASYNC_GENERATOR:
            # Only its task tells a `yield` from an `await`.
            self._generator = self._generator if self._task else None
        _entered.set((*(scope for scope in _entered.get() if not scope.is_left), self))

    def leave(self) -> None:
        self.is_left = True
        self._task = self._generator = None

    @property
    def holds_caller(self) -> bool:
        if self._generator and not self._generator.f_back and self._task is _current_task():
            return False  # It has yielded.
        # A task that ended with the block open, as a notebook's cell may, has handed it on.
        return self in _entered.get() or (self._task is not None and self._task.done())


def _current_task() -> Any:
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio and asyncio.current_task()
    except RuntimeError:
        return None


def _generator_around(frame: FrameType | None) -> FrameType | None:
    """The generator that holds the block, unless it yields in order to lend the block out."""
    while frame and frame.f_code.co_flags & _GENERATOR:
        driver = frame.f_back
        while driver and driver.f_code.co_flags & _GENERATOR:
            driver = driver.f_back
        if driver is None:
            return frame
        package = driver.f_globals.get("__name__", "").partition(".")[0]
        if package in _FIXTURES:
            return None
        if (package, driver.f_code.co_name) not in _ENTERING:
            return frame
        frame = driver.f_back
    return None
