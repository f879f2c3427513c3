"""Running pyfuse3's request loop as one task that polls briefly before it sleeps.

The stock loop costs two passes of trio's scheduler and the waking of a core for each request, which
is more than most requests cost themselves. pyfuse3 reaches trio through its attribute `trio`, which
`pyfuse3.asyncio` replaces too; ours has a lock that does nothing and another `wait_readable`.
That has the front answer requests for as long as it can, and returns only to pass one on.
A pyfuse3 that we do not know runs untouched, as a task of its own.
"""

import os
import select
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from types import SimpleNamespace

import pyfuse3
import trio

from fusefs.host.this_process import has_spare_core
from fusefs.mount.wire.committer import Committer
from fusefs.mount.wire.front import Front, Unanswered

# Enough for a caller on a sleeping virtual core to wake and ask again.
_SPIN_SECONDS = 0.0005
_LINGER_MILLISECONDS = 2
_REST_SECONDS = 0.1  # After such a pause, the host's folders that lazy trees read are closed.
# How long requests may follow each other before every other task gets one step.
_SLICE_SECONDS = 0.005
# For this long after another task was seen ready to run, the gaps between requests are left to it.
_COMPANY_SECONDS = 0.02
_SPIN_SHARE_IN_COMPANY = 0.2
# Their loop is known to call `wait_readable` before each read, and to reply before the next.
_KNOWN_PYFUSE3 = ("3.4.", "3.5.")


class _NoLock:
    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        pass


class RequestLoop:
    def __init__(
        self, front: Front, committer: Committer, *, poll: bool, after_requests: Callable[[], None]
    ) -> None:
        """Make it before mounting. `after_requests` is called when it gives way to other tasks."""
        self._spin_seconds = _SPIN_SECONDS if poll and has_spare_core() else 0.0
        self._linger_milliseconds = _LINGER_MILLISECONDS if poll else 0
        self._after_requests = after_requests
        self._poller = select.poll()
        self._poller.register(committer.bell, select.POLLIN)
        committer.on_ring = self._end_slice
        self._front = front
        self._has_request = front.receive
        self._slice_end = self._company_end = 0.0
        self._usual_waits = self._spin_seconds, self._linger_milliseconds
        self._is_known = pyfuse3.__version__.startswith(_KNOWN_PYFUSE3)
        if self._is_known:  # Now, since pyfuse3 3.4 makes its lock as it mounts.
            waiting = {"wait_readable": self._wait_readable}
            lowlevel = SimpleNamespace(**vars(trio.lowlevel) | waiting)
            stand_in = SimpleNamespace(**vars(trio) | {"Lock": _NoLock, "lowlevel": lowlevel})
            vars(pyfuse3)["trio"] = stand_in

    def note_waiting(self, is_any: bool) -> None:
        """While requests wait for fetches, polling would only keep threads and tasks back."""
        self._spin_seconds, self._linger_milliseconds = (0, 0) if is_any else self._usual_waits

    async def run(self) -> None:
        """Serve requests until the file system is unmounted, or this is cancelled."""
        self._poller.register(self._front.device, select.POLLIN)
        if self._is_known:
            await pyfuse3.main(min_tasks=1, max_tasks=1)
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pyfuse3.main, 1, 1)
            with suppress(trio.ClosedResourceError):
                while True:
                    await self._wait_readable()
                    await trio.lowlevel.wait_readable(self._front.pair)
            nursery.cancel_scope.cancel()

    async def _wait_readable(self, descriptor: int = -1) -> None:
        """Return once pyfuse3 has a request to read."""
        front = self._front
        front.pass_back()
        while True:
            if monotonic() >= self._slice_end:
                await self._give_way()
            if not self._spin():
                await self._sleep()
            if outcome := front.answer():
                if outcome is Unanswered.PASSED_ON:
                    return
                if outcome is Unanswered.UNMOUNTED:
                    raise trio.ClosedResourceError  # This is how pyfuse3's loop is ended.
                self._slice_end, self._company_end = 0.0, monotonic() + _COMPANY_SECONDS

    def _spin(self) -> bool:
        has_request = self._has_request
        if has_request():
            return True
        now = monotonic()
        share = _SPIN_SHARE_IN_COMPANY if now < self._company_end else 1
        spin_end = now + self._spin_seconds * share
        while monotonic() < spin_end:
            os.sched_yield()  # On a busy machine the caller may be waiting for this very core.
            if has_request():
                return True
        return False

    async def _sleep(self) -> None:
        linger_milliseconds = 0 if monotonic() < self._company_end else self._linger_milliseconds
        if self._poller.poll(linger_milliseconds) and self._has_request():
            return
        self._after_requests()
        if self._front.hosts.are_open():
            with trio.move_on_after(_REST_SECONDS) as pause:
                await trio.lowlevel.wait_readable(self._front.device)
            if pause.cancelled_caught:
                self._front.hosts.rest()
        while True:
            await trio.lowlevel.wait_readable(self._front.device)
            if self._has_request():
                break
        self._start_slice()

    async def _give_way(self) -> None:
        self._after_requests()
        await trio.lowlevel.checkpoint()
        self._start_slice()

    def _end_slice(self) -> None:
        self._slice_end = 0.0

    def _start_slice(self) -> None:
        now = monotonic()
        self._slice_end = now + _SLICE_SECONDS
        if trio.lowlevel.current_statistics().tasks_runnable:
            self._company_end = now + _COMPANY_SECONDS

    def is_unmounted(self) -> bool:
        """True from the moment that the kernel lets go, even before `run` has noticed."""
        return any(events & select.POLLERR for _, events in self._poller.poll(0))
