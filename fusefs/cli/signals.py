"""Ending on a signal: a command first cleans up, as it does after any failure."""

import _signal as signal  # type: ignore[import-not-found]  # Unlike `signal`, it is loaded.
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fusefs.cli.terminal.output import warn

_received: list[int] = []


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP act as Ctrl-C does, and the process then dies of the signal that came.

    If it merely exited, a shell would carry on with its script or loop.
    """
    pid = os.getpid()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    heeded = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    sys.unraisablehook = _keep_interrupt
    try:
        try:
            for number in heeded:
                signal.signal(number, _interrupt)
            yield
        finally:
            for number in heeded:
                if signal.getsignal(number) is _interrupt:
                    signal.signal(number, signal.SIG_DFL)
    except KeyboardInterrupt:
        cause = _received[-1] if _received else signal.SIGINT
        signal.signal(cause, signal.SIG_DFL)
        if os.getpid() == pid:  # A daemon that is starting leaves this to its parent.
            warn("interrupted")
        signal.raise_signal(cause)
        sys.exit(128 + cause)  # The first process of a container cannot signal itself to death.


def raise_if_interrupted() -> None:
    """An import that is interrupted may raise some other error in its place."""
    if _received:
        raise KeyboardInterrupt


def _interrupt(number: int, _: object) -> None:
    # timeout(1) sends two, and the second must spare the clean-up.
    if number == signal.SIGINT or set(_received) <= {signal.SIGINT}:
        _received.append(number)
        raise KeyboardInterrupt


def _keep_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """One that falls in a finalizer, as every import has, would be printed and then forgotten."""
    if unraisable.exc_type is not KeyboardInterrupt or not _received:
        sys.__unraisablehook__(unraisable)
        return
    number = _received.pop()
    signal.signal(signal.SIGALRM, lambda _, frame: _interrupt(number, frame))
    signal.setitimer(signal.ITIMER_REAL, 0.001)
