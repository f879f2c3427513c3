"""Waiting out a passing fault of a bucket or a web server."""

import random
import time

BRIEF_SECONDS = 3  # A server that has never answered is more likely mistyped than down.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 2


class Backoff:
    """The tries of one request. The pause between them doubles."""

    def __init__(self) -> None:
        self.started_at = time.monotonic()
        self.is_first_try = True
        self._pause_seconds = _FIRST_PAUSE_SECONDS

    @property
    def waited_seconds(self) -> float:
        return time.monotonic() - self.started_at

    def is_over(self, patience_seconds: float) -> bool:
        """A process that was suspended in its first try has not seen an outage yet."""
        return not self.is_first_try and self.waited_seconds >= patience_seconds

    def next_pause_seconds(self) -> float:
        seconds, self.is_first_try = self._pause_seconds, False
        self._pause_seconds = min(2 * seconds, _LONGEST_PAUSE_SECONDS)
        return random.uniform(seconds / 2, seconds)
