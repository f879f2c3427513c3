"""Entering and leaving the `with` block of a transaction, from whichever thread."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from fusefs.library import interpreter
from fusefs.library.session import Session
from fusefs.library.transactions import TransactionScope, out_of_turn


@contextmanager
def transaction(
    session: Session, *, is_shared: bool = False, joins: bool = False
) -> Iterator[None]:
    """It keeps the lock, so that no other thread's change joins it or sees it half made.

    A shared one does not. Another thread's transaction waits for that too, unless it `joins`.
    """
    scope = TransactionScope(is_shared=is_shared)
    try:
        while other := _begin_unless_taken(session, scope, joins):
            session.transactions.wait_for(other)
        yield
        _leave(session, scope, None)
    except BaseException as error:
        _leave(session, scope, error)
        raise


def _begin_unless_taken(
    session: Session, scope: TransactionScope, joins: bool
) -> TransactionScope | None:
    with session.lock, interpreter.signals_held:
        session.catch_up()
        if other := session.transactions.of_another_thread(shared_too=not joins):
            return other
        session.flush_files()
        session.call(_begin, session, scope)
        return None


def _begin(session: Session, scope: TransactionScope) -> None:
    if not session.transactions.open:
        session.commit_unasked()  # Earlier changes must not wait for its end, however far off.
    session.transactions.used_at = time.monotonic()
    session.transactions.begin(session.fs, scope)
    if not scope.is_shared:
        session.bare_lock.acquire()


def _leave(session: Session, scope: TransactionScope, error: BaseException | None) -> None:
    """One that cannot end now is undone as soon as it can be."""
    if scope.is_left or scope not in session.transactions.open or session.is_parents:
        scope.leave()
        if error is None:
            session.check_usable()
        return
    with session.bare_lock if scope.is_shared else nullcontext(), interpreter.signals_held:
        is_in_turn = scope.thread == threading.get_ident() and not session.is_busy
        if is_in_turn and not session.closed:
            session.catch_up()
        if not is_in_turn or scope is not session.transactions.innermost:
            scope.leave()
            if error is None:
                raise out_of_turn()
        elif error is None and session.transactions.are_doomed:
            raise out_of_turn()
        else:
            session.end_transaction(scope, error)
            if session.transactions.are_doomed and not session.closed:
                session.catch_up()
