"""What the running command was told about every image that it opens, and what it met.

These reach code far below the command, such as the opening of a fork's origin, so they are not
passed down call by call. A program that uses the library has the defaults, and gives arguments.
"""

from collections.abc import Iterator
from contextlib import contextmanager


class Invocation:
    def __init__(self, wait_seconds: float = 0, origin: str | None = None) -> None:
        self.wait_seconds = wait_seconds  # --wait
        self.origin = origin  # --origin
        self.is_origin_used = False
        self.outdated_mounts: set[str] = set()  # Read-only ones, of images that it wrote to.


_running = [Invocation()]


def current() -> Invocation:
    return _running[-1]


def is_running() -> bool:
    """False in a program that uses the library, which has no flags to be told of."""
    return len(_running) > 1


@contextmanager
def running(invocation: Invocation) -> Iterator[Invocation]:
    _running.append(invocation)
    try:
        yield invocation
    finally:
        _running.remove(invocation)
