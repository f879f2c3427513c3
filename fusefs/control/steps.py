"""What a request is given, and what it may yield.

A request is `def name(context: Context, **arguments) -> Steps[result]`, or a plain function if it
is short. Arguments and results are JSON values, in which bytes may stand too. In a daemon, FUSE
requests and other jobs run at every yield, so steps are short, and keep inode numbers rather than
Inode objects. If the client goes away, the generator is closed.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fusefs.storage import Progress

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem
    from fusefs.fs.records.catalog import TreeRecord


class Output(NamedTuple):
    """Send bytes to the client. The request waits for a slow client, and the mount does not."""

    data: bytes


class Input(NamedTuple):
    """Ask the client for bytes. The yield gives up to `size_bytes` of them, or b"" at the end."""

    size_bytes: int


class Exclusive(NamedTuple):
    """Run `steps` with nothing in between, as a transaction needs. The yield gives their result.

    The mount stands still meanwhile, so they never wait for the client: they read `Context.files`.
    """

    steps: Generator[Progress | None, None, Any]


class Turn:
    """Wait until every request that took a turn earlier has ended. Take at most one.

    It is for requests that move blocks or hold them in place, which would undo each other's work.
    Others wait for them, so they never wait for the client.
    """


class Mappings:
    """Wait until the kernel has handed over what programs have stored into shared mappings."""


class Pause(NamedTuple):
    """Wait, since a thread is doing the work."""

    seconds: float


Result = TypeVar("Result")
Step = Progress | Output | Input | Exclusive | Turn | Mappings | Pause | None
Steps = Generator[Step, Any, Result]
ClientSteps = Generator[Progress | Output | Input, Any, Any]

# (directory number, name) for an entry, and (inode number, None) for an inode.
Changes = Iterable[tuple[int, bytes | None]]


class Held(NamedTuple):
    """A step of an Exclusive, after which nothing else may run."""

    progress: Progress | None


def unfold(steps: Steps[Result]) -> Generator[Step | Held, Any, Result]:
    """The same steps, with each Exclusive run through and answered."""
    with closing(steps):
        reply: Any = None
        while True:
            try:
                step = steps.throw(reply) if isinstance(reply, Exception) else steps.send(reply)
            except StopIteration as stop:
                result: Result = stop.value
                return result
            reply = (yield from _held(step)) if isinstance(step, Exclusive) else (yield step)


def _held(exclusive: Exclusive) -> Generator[Held, None, Any]:
    """Return the steps' result, or their exception."""
    with closing(exclusive.steps) as steps:
        while True:
            try:
                progress = next(steps)
            except StopIteration as stop:
                return stop.value
            except Exception as error:
                return error
            yield Held(progress)


class Mount:
    """What a request tells and asks the mount. This base class stands for an unmounted image.

    Report a change before the next yield. The kernel drops what it cached before the client hears
    that the request has ended, whether it succeeded or not.
    """

    def root_tree(self, fs: FileSystem) -> FileTree:
        """The tree that is seen at the mount point."""
        return fs.main

    def describe(self) -> dict[str, Any]:
        return {"pid": None, "mount_point": None, "log": None}

    def set_synchronous(self, is_synchronous: bool) -> None:
        """Whether each change to a directory is to be durable before its call returns."""

    def changed(self, tree: FileTree, changes: Changes, old: FileTree | None = None) -> None:
        """These entries and inodes changed. A directory that gained an entry is both."""

    def replaced(self, tree: FileTree, old: TreeRecord, orphans: Iterable[int]) -> list[str]:
        """The tree was `old` and had these orphans. Returns warnings for the user."""
        return []

    def check_replaceable(self, tree: FileTree, source: FileTree) -> None:
        """Raise EBUSY if taking the state of `source` would remove or move a mount point."""

    def is_in_use(self, tree: FileTree) -> bool:
        """Whether a file of the tree is open for writing, or something is mounted on one."""
        return False

    def check_unused(self, tree: FileTree) -> None:
        """Raise EBUSY if a snapshot or branch holds an open file, a process or a mount point."""

    def deleted(self, tree: FileTree) -> None:
        """A snapshot or branch is gone. A new one needs no report."""


class Context(NamedTuple):
    fs: FileSystem
    mount: Mount
    files: Sequence[int]
    """The client's descriptors, which the request must not close. None lies in this mount."""
