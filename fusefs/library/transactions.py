"""A volume's open transactions. They end innermost first, in whatever order they are left."""

import errno
import threading
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar

from fusefs.fs.file_system import FileSystem
from fusefs.library.handles import Handles
from fusefs.library.interpreter import (
    current_task,
    generator_around_caller,
    is_suspended,
    may_wait_for_us,
)

_POLL_SECONDS = 0.001
_STALL_SECONDS = 10.0

# A task inherits these from the code that starts it.
_entered: ContextVar[tuple["TransactionScope", ...]] = ContextVar("fusefs transactions", default=())


class TransactionScope:
    """Which code is inside a transaction's block, where tasks and generators share one thread.

    All other threads are inside one that is shared, and wait for the end of any other.
    """

    def __init__(self, *, is_shared: bool) -> None:
        self.is_shared = is_shared
        self.thread = threading.get_ident()
        self.is_left = False
        self._task = current_task()
        self._generator = generator_around_caller()
        _entered.set((*(scope for scope in _entered.get() if not scope.is_left), self))

    def leave(self) -> None:
        self.is_left = True
        self._task = self._generator = None

    @property
    def holds_caller(self) -> bool:
        if self.is_shared and self.thread != threading.get_ident():
            return True
        if self._generator and is_suspended(self._generator) and self._task is current_task():
            return False
        # A task that ended with the block open, as a notebook's cell may, has handed it on.
        return self in _entered.get() or (self._task is not None and self._task.done())


def out_of_turn() -> OSError:
    return OSError(
        errno.EBUSY,
        "transactions were left out of order or from another thread, and are undone: "
        "leave the innermost first, in the thread that began it",
    )


class Transactions:
    def __init__(self, handles: Handles) -> None:
        self.open: dict[TransactionScope, AbstractContextManager[None]] = {}  # Outermost first.
        self.used_at = 0.0
        self._handles = handles

    @property
    def innermost(self) -> TransactionScope | None:
        return next(reversed(self.open), None)

    @property
    def are_doomed(self) -> bool:
        """Whether one was left out of turn, which undoes it with all those inside it."""
        return any(scope.is_left for scope in self.open)

    def of_another_thread(self, *, shared_too: bool) -> TransactionScope | None:
        thread = threading.get_ident()
        for scope in list(self.open):
            if scope.thread != thread and (shared_too or not scope.is_shared):
                return scope
        return None

    def wait_for(self, scope: TransactionScope) -> None:
        """Until it is left, unless its thread seems to be waiting for this one."""
        while True:
            time.sleep(_POLL_SECONDS)
            if scope.is_left and (scope.is_shared or scope not in self.open):
                return
            if time.monotonic() - self.used_at > _STALL_SECONDS and may_wait_for_us(scope.thread):
                raise OSError(
                    errno.EBUSY,
                    "another thread has a transaction open, and seems to be waiting for this one: "
                    "do the work in that thread, or use fsspec's transaction, which threads join",
                )

    def check_may_change(self) -> None:
        """Any change joins the open transactions, and would be undone with them."""
        if not self.open:
            return
        if self.are_doomed:
            raise out_of_turn()
        if not next(reversed(self.open)).holds_caller:
            raise OSError(
                errno.EBUSY,
                "another task or generator has a transaction open: let it end first, "
                "or do not await or yield inside a transaction",
            )

    def begin(self, fs: FileSystem, scope: TransactionScope) -> None:
        core = fs.transaction()
        core.__enter__()
        self.open[scope] = core
        self._handles.begin(fs.main)

    def end(self, error: BaseException | None) -> None:
        """End the innermost, and undo it if there is an error."""
        _, core = self.open.popitem()
        undone = True
        try:
            if error is None:
                core.__exit__(None, None, None)
                undone = False
            else:
                core.__exit__(type(error), error, error.__traceback__)
        finally:
            self._handles.end(undone=undone)
