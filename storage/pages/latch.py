"""The failure latch: once it trips nothing more is written, as if the process had crashed."""

import errno


class Latch:
    def __init__(self, *, writable: bool) -> None:
        self.writable = writable
        self.failure: str | None = None

    def require_writable(self) -> None:
        if not self.writable:
            raise OSError(errno.EROFS, self.failure or "the image is not open for writing")

    def trip(self, reason: str) -> None:
        self.failure, self.writable = self.failure or reason, False

    def tripping_on_bugs(self) -> "_Tripping":
        """For code that is ready for an OSError, but that anything else would leave half done."""
        return _Tripping(self)


class _Tripping:
    """Each fsync enters four, and `contextmanager` is several times as slow."""

    def __init__(self, latch: Latch) -> None:
        self._latch = latch

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and not isinstance(error, OSError):
            name = type(error).__name__
            self._latch.trip(f"a change was cut off by {name}: open the image again")
