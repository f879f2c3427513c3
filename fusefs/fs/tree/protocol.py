"""What the toolkit asks of a tree. `ImageTree` meets it, and so does `fusefs.host.folder`."""

from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING, Protocol, TypeVar

if TYPE_CHECKING:
    from fusefs.fs.tree.entry import Entry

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


class WritableTree(Tree[N], Protocol[N]):
    def put(
        self, folder: N, name: bytes, entry: "Entry", first: N | None = None
    ) -> Generator[int, None, N | None]:
        """Give a name to a new file like the entry, or to `first`. It yields the bytes written.

        A folder that is there stays for a folder, and anything else is replaced. A folder gets its
        attributes only from `set_attributes`. The result is None if the tree left the entry out.
        """

    def set_attributes(self, node: N, entry: "Entry") -> None:
        """Its mode, owner, times and xattrs."""

    def unlink(self, folder: N, name: bytes, node: N) -> None:
        """Remove the node's name. If it is a folder, it must be empty."""

    def bookmark(self, node: N) -> int:
        """A number for `bookmarked`, which may cost less to keep than the node."""

    def bookmarked(self, number: int) -> N: ...
