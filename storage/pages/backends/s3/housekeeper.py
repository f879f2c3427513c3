"""The thread that returns a writer's space to the bucket."""

import contextlib
import threading
import time
from collections.abc import Callable

from fusefs.storage.pages.backends.s3.collector import LIST_ENTRIES, Collector
from fusefs.storage.pages.backends.s3.hold import Hold
from fusefs.storage.pages.backends.s3.store import ObjectStore

_ROUND_SECONDS = (1, 60)
_CLOSING_SECONDS, _BRIEF_SECONDS = 5, 0.5


class Housekeeper:
    def __init__(
        self, store: ObjectStore, hold: Hold, grace_seconds: int, publish_freed: Callable[[], None]
    ) -> None:
        self._hold, self._publish_freed = hold, publish_freed
        self._collector = Collector(store, hold, grace_seconds)
        self._round_seconds = min(max(grace_seconds / 4, _ROUND_SECONDS[0]), _ROUND_SECONDS[1])
        self._wake = threading.Event()
        self._closing = self._is_brief = False
        self._thread = threading.Thread(target=self._run, name="s3 housekeeper", daemon=True)
        self._thread.start()

    def after_change(self) -> None:
        """Start a round early if what is retired is making the head large."""
        if len(self._hold.head.retired) >= LIST_ENTRIES:
            self._wake.set()

    def be_brief(self) -> None:
        """Others are waiting, so do the last round now, beside the writer's work."""
        self._is_brief = self._closing = True
        self._wake.set()

    def close(self) -> None:
        """Do a last, short round, so that brief commands also collect."""
        seconds = _BRIEF_SECONDS if self._is_brief else _CLOSING_SECONDS
        self._collector.stop_at = time.monotonic() + seconds
        self._closing = True
        self._wake.set()
        self._thread.join()
        self._collector.close()

    def _run(self) -> None:
        is_last = False
        while not is_last and not self._hold.lost:
            self._wake.wait(self._round_seconds)
            self._wake.clear()
            is_last = self._closing
            # What fails here stays on record, for the next round or the next writer.
            with contextlib.suppress(OSError):
                self._publish_freed()
                self._collector.collect()
