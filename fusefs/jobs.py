"""Long work as short steps, and the one way to run it.

Work is a generator that yields after each step: None, its Progress, or one of the classes below. In
a daemon, FUSE requests and other jobs run at every yield, so a step is short, and keeps inode
numbers rather than Inode objects. Work calls other work with `yield from`. Whoever runs it wraps it
in a Job: the daemon in its control server, and everybody else through `finish`.
"""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, Generic, NamedTuple, Self, TypeVar

from fusefs.storage import Progress


class Output(NamedTuple):
    """Send bytes to the client. The job waits for a slow client, and the mount does not."""

    data: bytes


class Input(NamedTuple):
    """Ask the client for bytes. The yield gives up to `size_bytes` of them, or b"" at the end."""

    size_bytes: int


class Turn:
    """Wait until every job that took a turn earlier has ended. Take at most one.

    It is for jobs that move blocks or hold them in place, which would undo each other's work.
    Others wait for them, so they never wait for the client.
    """


class Mappings:
    """Wait until the kernel has handed over what programs have stored into shared mappings."""


class Pause(NamedTuple):
    """Wait, since a thread is doing the work."""

    seconds: float


Result = TypeVar("Result")
Yielded = TypeVar("Yielded")
Other = TypeVar("Other")
Step = Progress | Output | Input | Turn | Mappings | Pause | None
Steps = Generator[Step, Any, Result]


class Job(Generic[Yielded, Result]):
    """Iterating takes the steps. Leaving its `with` block cancels whatever is left."""

    def __init__(self, steps: Generator[Yielded, Any, Result]) -> None:
        self._steps = steps
        self._answer: object = None
        self._results: list[Result] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Yielded:
        answer, self._answer = self._answer, None
        try:
            return self._steps.send(answer)
        except StopIteration as stop:
            self._results.append(stop.value)
            raise

    def answer(self, value: object) -> None:
        """What the last step's yield is to give."""
        self._answer = value

    def cancel(self) -> None:
        """The work cleans up as after a failure."""
        self._steps.close()

    @property
    def is_done(self) -> bool:
        return bool(self._results)

    @property
    def result(self) -> Result:
        return self._results[0]


def finish(
    steps: Generator[object, Any, Result],
    progress: Callable[[Progress], object] | None = None,
    *,
    write: Callable[[bytes], object] | None = None,
    read: Callable[[int], bytes] | None = None,
) -> Result:
    """Run work to its end, where nothing else runs beside it."""
    with Job(steps) as job:
        for step in job:
            if isinstance(step, Input):
                job.answer(read(step.size_bytes) if read else b"")
            elif isinstance(step, Pause):
                time.sleep(step.seconds)
            elif write and isinstance(step, Output):
                write(step.data)
            elif progress and isinstance(step, Progress):
                progress(step)
    return job.result


def outputs(
    steps: Iterable[object], progress: Callable[[Progress], object] | None = None
) -> Iterator[bytes]:
    """Run work only as fast as its output is taken. No piece is empty."""
    for step in steps:
        if isinstance(step, Pause):
            time.sleep(step.seconds)
        elif isinstance(step, Output) and step.data:
            yield step.data
        elif progress and isinstance(step, Progress):
            progress(step)


def translated(
    steps: Generator[Yielded, Any, Result], translate: Callable[[Yielded], Other]
) -> Generator[Other, Any, Result]:
    """The same work, yielding other steps."""
    with Job(steps) as job:
        for step in job:
            job.answer((yield translate(step)))
    return job.result


def paced(work: Generator[object, None, Result], size: int = 64) -> Generator[None, None, Result]:
    """Gather little pieces of work into steps of `size` pieces."""
    with Job(work) as job:
        for count, _ in enumerate(job, 1):
            if not count % size:
                yield
    return job.result
