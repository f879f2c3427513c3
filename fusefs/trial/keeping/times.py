"""Moving times forward, so that `make` and `cargo` notice contents that come with an old time."""

import stat
from collections.abc import Iterable, Mapping

from fusefs.fs.tree import repositories
from fusefs.trial.folder.scan import Status
from fusefs.trial.keeping.staging import Clock

_SECOND_NS = 10**9
_LEAST_STEP_NS = 1000  # Some tools compare times as floats.
_LEAST_STEPS = 4


def has_newer_file(signatures: Mapping[bytes, bytes], than_ns: int) -> bool:
    """Whether anything was written since then that a build could have made or read."""
    for path, signature in signatures.items():
        status = Status.of(signature)
        written_ns = min(status.mtime_ns, status.ctime_ns)
        if not status.ctime_ns % _SECOND_NS:  # The host rounds down, by up to two seconds.
            written_ns += 2 * _SECOND_NS
        is_newer = written_ns > than_ns and not stat.S_ISDIR(status.mode)
        if is_newer and not repositories.repository_of(path):
            return True
    return False


def forward(times_ns: Iterable[int], clock: Clock) -> dict[int, int]:
    """A time just after now for each that is past, in the same order.

    The caller waits until they have passed. So where ticks are long, the oldest share one.
    """
    step_ns = max(clock.tick_ns, _LEAST_STEP_NS)
    past = sorted({time_ns for time_ns in times_ns if time_ns <= clock.now_ns})
    sharing = max(0, len(past) - max(_LEAST_STEPS, _SECOND_NS // step_ns))
    return {
        time_ns: clock.now_ns + step_ns * (1 + max(0, rank - sharing))
        for rank, time_ns in enumerate(past)
    }
