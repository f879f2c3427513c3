"""Commits that keep only their own callers waiting.

One is in flight at a time, and a thread waits for its syncs. Whoever asks meanwhile shares the
next. A sync that will be quicker than the handover to a thread is made in line.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic

import trio

from fusefs.fs.file_system import FileSystem
from fusefs.storage import Sync

Waiter = Callable[[Exception | None], None]

_QUICK_SECONDS = 0.002
_SMALL_BYTES = 1 << 20  # A larger sync takes longer, and says little about the next.


class Committer:
    def __init__(self, fs: FileSystem) -> None:
        self.bell, self._ringer = os.pipe()
        """It can be read once a sync has ended, and `run` should get its turn."""
        self.on_ring: Callable[[], None] = lambda: None
        """The thread calls this too."""
        self._fs = fs
        fs.postpones_commits = True
        self._commit: Iterator[Sync] | None = None
        self._served: list[Waiter] = []  # By that one.
        self._waiting: list[Waiter] = []
        self._wants_checkpoint = False
        self._were_slow = deque([True, False], maxlen=3)  # The latest small syncs.
        self._has_stopped = False

    def request(self, waiter: Waiter, *, is_checkpoint: bool = False) -> None:
        """Make every change so far durable, and then tell `waiter` what went wrong, if anything."""
        self._waiting.append(waiter)
        self._wants_checkpoint |= is_checkpoint
        if self._commit is None:
            self._go_on()

    async def commit(self, *, is_checkpoint: bool = False) -> None:
        """The same for a task, which is not cancelled meanwhile."""
        done, errors = trio.Event(), []

        def waiter(error: Exception | None) -> None:
            errors.append(error)
            done.set()

        self.request(waiter, is_checkpoint=is_checkpoint)
        if not done.is_set():
            with trio.CancelScope(shield=True):
                await done.wait()
        if errors[0]:
            raise errors[0]

    async def commit_if_postponed(self) -> None:
        """Call straight after any work that may have called `FileSystem.commit`."""
        if self._fs.owes_commit:
            self._fs.owes_commit = False
            await self.commit()

    async def run(self, after_each: Callable[[], None]) -> None:
        """When it is cancelled, those who wait still get their answers."""
        try:
            while True:
                await trio.lowlevel.wait_readable(self.bell)
                os.read(self.bell, 1)
                self._go_on()
                after_each()
        finally:
            self._has_stopped = True
            self._go_on()

    def _go_on(self) -> None:
        while self._served or self._waiting:
            if self._commit is None:
                self._commit = self._fs.commit_aside(is_checkpoint=self._wants_checkpoint)
                self._served, self._waiting, self._wants_checkpoint = self._waiting, [], False
            failure = None
            try:
                for sync in self._commit:
                    if self._is_worth_a_thread(sync) and self._hand_over(sync):
                        return
                    self._wait_for(sync)
            except Exception as error:
                failure = error
            served, self._served, self._commit = self._served, [], None
            for waiter in served:
                waiter(failure)

    def _is_worth_a_thread(self, sync: Sync) -> bool:
        is_slow = sync.size_bytes > _SMALL_BYTES or 2 * sum(self._were_slow) >= len(self._were_slow)
        return is_slow and not self._has_stopped

    def _hand_over(self, sync: Sync) -> bool:
        try:
            trio.lowlevel.start_thread_soon(partial(self._wait_for, sync), self._ring)
        except RuntimeError:  # It may start no more threads.
            return False
        return True

    def _wait_for(self, sync: Sync) -> None:
        start = monotonic()
        sync.wait()
        if sync.size_bytes <= _SMALL_BYTES:
            self._were_slow.append(monotonic() - start > _QUICK_SECONDS)

    def _ring(self, _: object) -> None:
        os.write(self._ringer, b"!")
        self.on_ring()
