"""A volume's open transactions. They end innermost first, in whatever order they are left."""

import errno
import threading
from contextlib import AbstractContextManager
from contextvars import ContextVar

from fusefs.fs.file_system import FileSystem
from fusefs.library.handles import Handles
from fusefs.library.interpreter import current_task, generator_around_caller, is_suspended

# A task inherits these from the code that starts it.
_entered: ContextVar[tuple["Scope", ...]] = ContextVar("fusefs transactions", default=())


class Scope:
    """Which code is inside a transaction's block, where tasks and generators share one thread."""

    def __init__(self) -> None:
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
    def __init__(self, volume: FileSystem, handles: Handles) -> None:
        self.open: dict[Scope, AbstractContextManager[None]] = {}  # Outermost first.
        self._volume = volume
        self._handles = handles

    @property
    def innermost(self) -> Scope | None:
        return next(reversed(self.open), None)

    @property
    def are_doomed(self) -> bool:
        """Whether one was left out of turn, which undoes it with all those inside it."""
        return any(scope.is_left for scope in self.open)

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

    def begin(self, scope: Scope) -> None:
        core = self._volume.transaction()
        core.__enter__()
        self.open[scope] = core
        self._handles.begin(self._volume.main)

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
