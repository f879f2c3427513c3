"""Long output on a terminal goes through $PAGER. It is gathered first, so no lock waits on that."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress

from fusefs.cli.terminal.output import say

_USUAL_ROWS, _USUAL_COLUMNS = 24, 80
_NOT_STARTED = (126, 127)


class Gathered(io.BytesIO):
    """Standard output, for the time being."""

    def __init__(self, *, is_for_terminal: bool = False) -> None:
        super().__init__()
        self._is_for_terminal = is_for_terminal
        encoding = sys.stdout.encoding if sys.stdout else None
        self.text = io.TextIOWrapper(self, encoding, "backslashreplace", write_through=True)

    def isatty(self) -> bool:
        return self._is_for_terminal


@contextmanager
def paging(descriptor: int = 1) -> Iterator[None]:
    """What is printed goes to that terminal. Warnings about it follow, where they stay in sight."""
    if not os.isatty(descriptor) or (descriptor == 1 and not (sys.stdout and sys.stdout.isatty())):
        yield
        return
    output, errors = Gathered(is_for_terminal=True), io.StringIO()
    try:
        with redirect_stdout(output.text), redirect_stderr(_Held(output, errors)):
            yield
        page(output.getvalue(), descriptor)
    finally:
        if errors.tell():
            say(errors.getvalue().removesuffix("\n"))


class _Held(io.StringIO):
    """Standard error. What comes before any output, such as word of a wait, is not held."""

    def __init__(self, output: Gathered, held: io.StringIO) -> None:
        super().__init__()
        self._output, self._held, self._real = output, held, sys.stderr

    def write(self, text: str) -> int:
        return (self._held if self._output.tell() or not self._real else self._real).write(text)


def page(text: bytes, descriptor: int = 1) -> None:
    columns, rows = os.get_terminal_size(descriptor)
    columns, rows = columns or _USUAL_COLUMNS, rows or _USUAL_ROWS
    lines = text.split(b"\n", rows)
    is_long = sum(len(line) // columns + 1 for line in lines) > rows
    if not (is_long and _run_pager(text, descriptor)):
        with open(descriptor, "wb", closefd=False) as terminal:
            terminal.write(text)


def _run_pager(text: bytes, descriptor: int) -> bool:
    """False if there is none."""
    import shutil
    import signal
    import subprocess

    line = os.environ.get("PAGER", "less" if shutil.which("less") else "")
    if not line.strip():
        return False
    environment = {"LESS": "FRX", **os.environ}
    with subprocess.Popen(
        line, shell=True, stdin=subprocess.PIPE, stdout=descriptor, env=environment
    ) as pager:
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the pager.
        try:
            with suppress(BrokenPipeError):
                pager.communicate(text)
            return pager.wait() not in _NOT_STARTED
        finally:
            signal.signal(signal.SIGINT, handler)
