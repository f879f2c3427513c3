"""The failure latch: once it trips nothing more is written, as if the process had crashed."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class Latch:
    def __init__(self, *, writable: bool) -> None:
        self.writable = writable
        self.failure: str | None = None

    def require_writable(self) -> None:
        if not self.writable:
            raise OSError(errno.EROFS, self.failure or "the image is not open for writing")

    def trip(self, reason: str) -> None:
        self.failure, self.writable = self.failure or reason, False

    @contextmanager
    def tripping_on_bugs(self) -> Iterator[None]:
        """For code that is ready for an OSError, but that anything else would leave half done."""
        try:
            yield
        except OSError:
            raise
        except BaseException as error:
            self.trip(f"a change was cut off by {type(error).__name__}: open the image again")
            raise
