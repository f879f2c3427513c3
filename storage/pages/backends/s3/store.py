"""What an image needs of an object store."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol


class MissingObjectError(Exception):
    """The store has no such key."""


class ConditionError(Exception):
    """A conditional write was refused. An earlier try whose reply was lost may be the reason."""


class Fetched(NamedTuple):
    data: bytes
    etag: str
    age_seconds: float


class Listed(NamedTuple):
    key: str
    age_seconds: float


class ObjectStore(Protocol):
    """Strongly consistent objects under one prefix, safe to call from many threads.

    Passing faults are retried inside; what remains is an ImageError, and never means damage.
    Ages are by the store's own clock, so the clocks of writers need not agree.
    """

    def get(self, key: str, start: int, size_bytes: int) -> Fetched:
        """Return a range, short only where the object ends, or raise MissingObjectError."""

    def put(self, key: str, data: bytes) -> str:
        """Write an object, whole or not at all. Return its ETag."""

    def swap(self, key: str, data: bytes, etag: str | None) -> str:
        """Replace the object that has `etag`, or with None make a new one. Return its ETag."""

    def delete(self, key: str) -> None:
        """Delete an object, if it exists."""

    def scan(self, prefix: str, after: str = "") -> Iterator[Listed]:
        """List in order the keys that start with `prefix` and are greater than `after`."""

    def hurry(self) -> None:
        """Stop waiting out faults, in calls under way too: the image is closing."""

    def close(self) -> None:
        """Drop the connections. A later call makes new ones."""


def one_line(text: str) -> str:
    """Text from the store, made fit for one line of a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:200]).strip()
