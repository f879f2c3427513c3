"""How long the running command waits for each busy image, unless it says otherwise."""

from collections.abc import Iterator
from contextlib import contextmanager

_seconds = [0.0]


def seconds() -> float:
    return _seconds[-1]


def is_offered() -> bool:
    """A program that uses the library has no --wait."""
    return len(_seconds) > 1


@contextmanager
def up_to(limit_seconds: float) -> Iterator[None]:
    _seconds.append(limit_seconds)
    try:
        yield
    finally:
        _seconds.pop()
