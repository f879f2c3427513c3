"""Standard output, messages, JSON and progress bars."""

import contextlib
import errno
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any

from fusefs.quoting import printable
from fusefs.storage import Progress
from fusefs.storage.location import shown

_QUIET_SECONDS = 0.5
_UNKNOWN_TERMINAL = {"ncols": 79, "nrows": 24}


class _Outlet(io.FileIO):
    """Its failure names it and is raised once, or Python would print another as it exits."""

    has_failed = False

    def write(self, data: Any) -> int:
        if self.has_failed:
            return len(data)
        try:
            return os.write(self.fileno(), data)
        except OSError as error:
            self.has_failed, error.filename = True, "standard output"
            raise


def take_over_standard_output() -> None:
    if sys.stdout:
        outlet = _Outlet(sys.stdout.fileno(), "w", closefd=False)
        sys.stdout = io.TextIOWrapper(
            io.BufferedWriter(outlet),
            sys.stdout.encoding,
            "backslashreplace",
            line_buffering=outlet.isatty(),
        )


def standard_output() -> IO[bytes]:
    if sys.stdout is None:
        raise OSError(errno.EBADF, "standard output is closed: redirect it to a file or pipe")
    return sys.stdout.buffer


def flush_standard_output() -> None:
    if sys.stdout:
        sys.stdout.flush()


def warn(message: str) -> None:
    """A URL is shown without its secrets."""
    message = re.sub(r"https?://\S*[^\s:,.']", lambda found: shown(found[0]), message)
    say(f"fusefs: {printable(message)}")


def say(line: str) -> None:
    """On standard error. What cannot be shown must change neither the output nor the exit code."""
    try:
        if sys.stderr:
            print(line, file=sys.stderr, flush=True)
    except OSError:
        sys.stderr = None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def local_time(time_ns: int) -> str:
    from datetime import UTC, datetime

    return datetime.fromtimestamp(time_ns // 10**9, UTC).astimezone().isoformat()


def print_json(value: Any) -> None:
    """Bytes become strings, in which a byte that is not UTF-8 is a lone surrogate."""
    print(json.dumps(value, indent=2, default=os.fsdecode))


@contextlib.contextmanager
def progress_bar(label: str | None) -> Iterator[Callable[[Progress], None]]:
    """Draw on standard error, if that is a terminal and the work turns out to be long.

    The clock starts with the work, so that no bar is drawn for the time spent at a prompt.
    """
    if label is None or not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    # Its thread would outlive the bar, and take the signals that `run` holds back and waits for.
    tqdm.monitor_interval = 0
    # A serial line or a new pseudo-terminal has no size, and tqdm would draw nothing on it.
    has_size = all(os.get_terminal_size(sys.stderr.fileno()))
    size: dict[str, Any] = {} if has_size else _UNKNOWN_TERMINAL
    with contextlib.ExitStack() as stack:
        bar = None

        def show(progress: Progress) -> None:
            nonlocal bar
            if bar is None:
                bar = stack.enter_context(
                    tqdm(
                        desc=label,
                        unit="",
                        unit_scale=True,
                        miniters=1,
                        delay=_QUIET_SECONDS,
                        leave=False,
                        **size,
                    )
                )
            bar.total = max(progress.total, progress.done) if progress.total else None
            bar.update(progress.done - bar.n)

        yield show
