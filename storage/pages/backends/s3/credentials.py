"""Credentials that are looked up anew once they have lapsed.

By itself botocore reads a file of keys only once, and leaves a source that has failed alone for a
minute or more, signing with what has expired.
"""

import threading
import time
from typing import Any

from fusefs.storage.pages.backends.s3.aws_settings import AwsSettings

_RELOAD_SECONDS = 1


class LapseError(Exception):
    """The source of credentials gave none."""


class RenewableCredentials:
    """It stands in for botocore's credentials, and for the chain that finds them. Thread-safe."""

    def __init__(self, settings: AwsSettings, session: Any, *, may_look: bool = True) -> None:
        self._settings = settings
        sources = settings.sources(session, may_prompt=True)
        self._current: Any = sources.load_credentials() if may_look else None
        self.are_missing = self._current is None
        self._lock = threading.Lock()
        self._has_lapsed = False
        self._reload_at = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._current, name)

    def load_credentials(self) -> "RenewableCredentials | None":
        return None if self._current is None else self

    def get_frozen_credentials(self) -> Any:
        """A source fails with any error, even one that looks like the store's own refusal."""
        try:
            if self._has_lapsed:
                self._reload()
            return self._current.get_frozen_credentials()
        except Exception as error:
            raise LapseError(str(error) or type(error).__name__) from error

    def have_expired(self) -> bool:
        return hasattr(self._current, "refresh_needed") and self._current.refresh_needed(0)

    def note_lapse(self) -> None:
        """Keys that are in the environment by now may be meant for another store."""
        self._has_lapsed = self._current is not None and self._current.method != "env"

    def _reload(self) -> None:
        """From the same source, since the next in the chain would be someone else's."""
        with self._lock:
            if not self._has_lapsed or time.monotonic() < self._reload_at:
                return
            self._has_lapsed, self._reload_at = False, time.monotonic() + _RELOAD_SECONDS
            sources = self._settings.sources(self._settings.new_session(), may_prompt=False)
            if (found := sources.get_provider(self._current.method).load()) is not None:
                found.get_frozen_credentials()  # Some sources are asked only now.
                self._current = found
