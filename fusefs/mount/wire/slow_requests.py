"""Setting aside the requests that need a slow fetch, so that they wait side by side.

Such a request has changed nothing, and keeps nothing but its bytes and its fetches. It is answered
again from the start, so it sees every change that was acknowledged meanwhile.
"""

import contextlib
import errno
import math
import os
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import trio

from fusefs.mount.wire import protocol
from fusefs.mount.wire.answers import Answer
from fusefs.mount.wire.front import Front, Method
from fusefs.mount.wire.protocol import ARGUMENTS, REQUEST, Opcode
from fusefs.storage import IMPATIENCE, WouldWait

_ONLY_READING = (
    *(Opcode.LOOKUP, Opcode.GETATTR, Opcode.GETXATTR, Opcode.READLINK),
    *(Opcode.READ, Opcode.LSEEK, Opcode.OPENDIR, Opcode.READDIR, Opcode.READDIRPLUS),
)
_MAX_BACKGROUND = 256
# After so many it waits in place, in case writes keep spoiling what is fetched for it.
_MAX_TRIES = 100
# The kernel reports every signal, and few programs expect EINTR from a file. A fetch ends first.
_INTERRUPT_SECONDS = 1.0


class _Aside:
    def __init__(self, request: bytes, awaited: set[Future[bytes]]) -> None:
        self.request = request
        self.awaited = awaited
        self.fetches: list[Future[Any]] = []  # What its last try ran into.
        self.try_count = 0
        self.scope = trio.CancelScope()


class SlowRequests:
    """Make it after any other wrappers of the front, which may then raise WouldWait too."""

    def __init__(self, front: Front, on_change: Callable[[bool], None]) -> None:
        """`on_change` hears whether any request is waiting."""
        self._front = front
        self._on_change = on_change
        self._aside: dict[int, _Aside] = {}
        self._nursery: trio.Nursery | None = None
        front.max_background = _MAX_BACKGROUND
        for opcode in _ONLY_READING:
            front.intercept(opcode, self._impatient)
        front.intercept(Opcode.OPEN, self._impatient_if_reading)
        front.intercept(Opcode.INTERRUPT, lambda _: self._interrupt)

    def start(self, nursery: trio.Nursery) -> None:
        """Call before the first request, with a nursery that lasts as long as the loop."""
        self._nursery = nursery

    def _impatient(self, method: Method) -> Method:
        request, asides = self._front.request, self._aside

        def answer(node: int, end: int) -> Answer:
            unique = REQUEST.unpack_from(request)[2]
            aside = asides.get(unique)
            awaited = aside.awaited if aside else set()
            if aside is None or aside.try_count < _MAX_TRIES:
                IMPATIENCE.awaited = awaited
            try:
                return method(node, end)
            except WouldWait as wait:
                if aside is None:
                    aside = self._set_aside(unique, _Aside(bytes(request[:end]), awaited))
                aside.fetches = wait.fetches
                return None
            finally:
                IMPATIENCE.awaited = None

        return answer

    def _impatient_if_reading(self, method: Method) -> Method:
        impatient = self._impatient(method)

        def answer(node: int, end: int) -> Answer:
            flags, _ = protocol.OPEN_IN.unpack_from(self._front.request, ARGUMENTS)
            return (method if flags & (os.O_ACCMODE | os.O_TRUNC) else impatient)(node, end)

        return answer

    def _interrupt(self, node: int, end: int) -> Answer:
        (unique,) = protocol.NUMBER_IN.unpack_from(self._front.request, ARGUMENTS)
        if (aside := self._aside.get(unique)) and aside.scope.deadline == math.inf:
            aside.scope.deadline = trio.current_time() + _INTERRUPT_SECONDS
        return None

    def _set_aside(self, unique: int, aside: _Aside) -> _Aside:
        assert self._nursery
        self._aside[unique] = aside
        self._nursery.start_soon(self._answer_later, unique, aside)
        self._on_change(True)
        return aside

    async def _answer_later(self, unique: int, aside: _Aside) -> None:
        with aside.scope:
            while aside.fetches:
                await _until_done(aside.fetches.pop())
                if not aside.fetches:
                    aside.try_count += 1
                    self._front.answer_again(aside.request)
        if aside.scope.cancelled_caught:
            self._front.refuse(unique, errno.EINTR)
        del self._aside[unique]
        self._on_change(bool(self._aside))


async def _until_done(fetch: Future[Any]) -> None:
    token, done = trio.lowlevel.current_trio_token(), trio.Event()

    def wake(_: object) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(done.set)

    if fetch.done():
        done.set()
    else:
        fetch.add_done_callback(wake)
    await done.wait()
