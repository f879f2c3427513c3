"""Running a long change while the mount goes on, or else with the mount standing still."""

from collections.abc import Callable, Generator

from fusefs.fs.history.long_change import ClashError
from fusefs.jobs import Steps, exclusively
from fusefs.storage import Progress


def until_done(change: Callable[[], Generator[Progress | None, None, None]]) -> Steps[None]:
    """`change` starts afresh at each call. It cannot clash a second time, as nothing else runs."""
    try:
        return (yield from change())
    except ClashError:
        pass
    yield from exclusively(change())
