"""Waiting for a busy image: first come, first served, and looking less often as time passes."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

from fusefs.storage.errors import ImageBusyError

Opened = TypeVar("Opened")

_BACK_OFF = 1 / 8  # Of the time for which the queue has stood still.
_MAX_PLACES = 64


class Queue:
    """This one keeps no order. The order is a courtesy: the image's own lock keeps it safe."""

    shortest_pause_seconds = 0.005
    longest_pause_seconds = 0.1

    def count_ahead(self) -> int:
        """Before `join`, that is everybody."""
        return 0

    def join(self) -> None:
        """Take the last place."""

    def leave(self) -> None:
        """It may not have been joined."""


def in_turn(
    attempt: Callable[[], Opened],
    queue: Queue,
    seconds: float,
    on_wait: Callable[[], None] | None = None,
) -> Opened:
    """Repeat an attempt while the image is busy. `on_wait` may end that, by raising."""
    moved_at = time.monotonic()
    deadline, place = moved_at + seconds, None
    try:
        while True:
            ahead, now = queue.count_ahead(), time.monotonic()
            if not ahead or now >= deadline:
                try:
                    return attempt()
                except ImageBusyError:
                    if now >= deadline:
                        raise
            if on_wait:
                on_wait()
            if place is None:
                queue.join()
            if ahead != place:
                place, moved_at = ahead, now
            pause = queue.shortest_pause_seconds * (1 + min(ahead, _MAX_PLACES))
            pause = min(max(pause, (now - moved_at) * _BACK_OFF), queue.longest_pause_seconds)
            time.sleep(max(0, min(random.uniform(pause / 2, pause), deadline - time.monotonic())))
    finally:
        queue.leave()
