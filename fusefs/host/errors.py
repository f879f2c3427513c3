"""Telling the host's errors apart by their numbers."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ignoring(*codes: int) -> Iterator[None]:
    """Like `contextlib.suppress`, for an OSError that has one of these errnos."""
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
