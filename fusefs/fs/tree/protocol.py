"""What the toolkit asks of a tree. `ImageTree` meets it, and so does `fusefs.host.folder`."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

Range = tuple[int, int]  # An offset and a length.


class Branching(Protocol):
    @property
    def is_directory(self) -> bool: ...


class Node(Branching, Protocol):
    """A file of any type, with its attributes."""

    number: int  # Its hard links have the same, and nothing else in its tree does.
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int


B = TypeVar("B", bound=Branching)
N = TypeVar("N", bound=Node)
M = TypeVar("M", bound=Node)


class Folders(Protocol[B]):
    """As much of a tree as a walk needs."""

    def lookup(self, folder: B, name: bytes) -> B | None:
        """It follows no symlink."""

    def names(self, folder: B) -> Iterator[bytes]:
        """In order. The tree may change between any two."""

    def current(self, node: B) -> B | None:
        """The node to go on with after a pause, or None if it is known to have gone."""


class Tree(Folders[N], Protocol[N]):
    def top(self) -> N: ...

    def xattrs(self, node: N) -> dict[bytes, bytes]: ...

    def target(self, node: N) -> bytes:
        """Empty for all but a symlink."""

    def device(self, node: N) -> tuple[int, int]:
        """The major and the minor number."""

    def ranges(self, node: N) -> Iterable[Range]:
        """What is not a hole in a regular file, in order."""

    def read(self, node: N, offset: int, size_bytes: int) -> bytes:
        """Exactly so many bytes, which must lie within the node's size."""
