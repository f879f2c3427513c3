"""Processes that `fork` or `multiprocessing` made, which end without Python's exit handlers."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from fusefs.host import this_process

_FORK_WAIT_SECONDS = 10.0
_POLL_SECONDS = 0.002

_is_forked = this_process.is_forked()
_forking: set[int] = set()  # Threads, as are the values below.
_delaying: dict[object, int] = {}


def is_worker() -> bool:
    process = sys.modules.get("multiprocessing.process")
    return _is_forked or bool(process and getattr(process, "_parent_process", None))


@cache
def at_exit(action: Callable[[], None]) -> None:
    """`atexit` for a worker of `multiprocessing`, which forgets what was asked before it began."""
    if "multiprocessing" in sys.modules:
        from multiprocessing.util import Finalize

        Finalize(None, _after_other_threads, (action,), exitpriority=-1000)


@contextmanager
def delaying_forks() -> Iterator[None]:
    """For opening an image. A child cannot give up a lock that no volume owns yet."""
    token, thread = object(), threading.get_ident()
    try:
        is_nested = thread in _delaying.copy().values()
        _delaying[token] = thread
        while _forking - {thread} and not is_nested:
            del _delaying[token]
            time.sleep(_POLL_SECONDS)
            _delaying[token] = thread
        yield
    finally:
        _delaying.pop(token, None)


def _after_other_threads(action: Callable[[], None]) -> None:
    """A worker waits for its threads only after its finalizers."""
    others = [t for t in threading.enumerate() if not t.daemon and t is not threading.main_thread()]

    def run() -> None:
        for thread in others:
            thread.join()
        action()

    if others:
        threading.Thread(target=run, daemon=False).start()
    else:
        action()


def _before_fork() -> None:
    thread, deadline = threading.get_ident(), time.monotonic() + _FORK_WAIT_SECONDS
    _forking.add(thread)
    while set(_delaying.copy().values()) - {thread} and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _in_child() -> None:
    global _is_forked
    _is_forked = True
    _forking.clear()
    _delaying.clear()
    at_exit.cache_clear()


os.register_at_fork(
    before=_before_fork,
    after_in_parent=lambda: _forking.discard(threading.get_ident()),
    after_in_child=_in_child,
)
