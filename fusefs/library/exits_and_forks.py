"""Reaching every open session when the process ends or forks."""

import atexit
import os
import weakref
from contextlib import ExitStack
from typing import Protocol


class Watched(Protocol):
    def abandon(self) -> None: ...

    def after_fork(self) -> None: ...


_sessions: "weakref.WeakSet[Watched]" = weakref.WeakSet()


def watch(session: Watched) -> None:
    _sessions.add(session)


def close_all() -> None:
    with ExitStack() as closing:
        for session in list(_sessions):
            closing.callback(session.abandon)


def _after_fork() -> None:
    for session in list(_sessions):
        session.after_fork()


def install() -> None:
    """Call after loading what a session rests on, whose own hooks must see a fork first."""
    atexit.register(close_all)
    os.register_at_fork(after_in_child=_after_fork)
