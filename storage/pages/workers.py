"""Threads for requests that run side by side."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Workers:
    def __init__(self, thread_count: int) -> None:
        self._executor = ThreadPoolExecutor(thread_count, thread_name_prefix="fusefs worker")

    def start(self, job: Callable[[], object]) -> Future[Any]:
        try:
            return self._executor.submit(job)
        except RuntimeError:
            # Executors refuse work once Python is exiting, when an image may still be closing.
            done: Future[None] = Future()
            try:
                job()
            except OSError as error:
                done.set_exception(error)
            else:
                done.set_result(None)
            return done

    def close(self, *, cancel: bool = True) -> None:
        """Wait for the jobs that have started, and cancel the rest or wait for those too."""
        self._executor.shutdown(cancel_futures=cancel)
