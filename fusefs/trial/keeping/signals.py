"""Holding back the signals that end a command, while the folder is half changed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


class HeldSignals:
    """The first that came is delivered on leaving. A mask would not hold for other threads."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._handlers: dict[int, Any] = {}
        self._may_interrupt = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDING:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self.received:
            signal.raise_signal(self.received[0])

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """One signal may end the block. Those after it are held again."""
        try:
            self._may_interrupt = True
            if self.received:
                raise KeyboardInterrupt
            yield
        finally:
            self._may_interrupt = False

    def _receive(self, number: int, _: object) -> None:
        self.received.append(number)
        if self._may_interrupt:
            self._may_interrupt = False
            raise KeyboardInterrupt
