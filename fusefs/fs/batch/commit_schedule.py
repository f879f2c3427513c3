"""When changes are made durable unasked: soon after they pause, and every few seconds meanwhile."""

import math
from time import monotonic

BUSY_SECONDS = 5.0
QUIET_SECONDS = 0.2


class CommitSchedule:
    """The daemon follows it with a task, and the library with a thread."""

    def __init__(self, *, is_remote: bool, seconds: float | None = None) -> None:
        """A pause counts for nothing if the user gave `seconds`, or if each sync is paid for."""
        self._busy_seconds = seconds or BUSY_SECONDS
        self._quiet_seconds = math.inf if seconds or is_remote else QUIET_SECONDS
        self._overdue_at = math.inf
        self._quiet_at = 0.0

    @property
    def has_changes(self) -> bool:
        return self._overdue_at < math.inf

    @property
    def is_overdue(self) -> bool:
        return monotonic() >= self._overdue_at

    @property
    def is_quiet(self) -> bool:
        return monotonic() >= self._quiet_at

    def seconds_to_next_look(self) -> float:
        now = monotonic()
        quiet_at = self._quiet_at if self._quiet_at > now else now + self._quiet_seconds
        return max(0.0, min(quiet_at, self._overdue_at) - now)

    def note_change(self) -> None:
        now = monotonic()
        self._quiet_at = max(self._quiet_at, now + self._quiet_seconds)
        if not self.has_changes:
            self._overdue_at = now + self._busy_seconds

    def note_commit(self) -> None:
        self._overdue_at = math.inf

    def note_failure(self) -> None:
        self._overdue_at = self._quiet_at = monotonic() + BUSY_SECONDS
