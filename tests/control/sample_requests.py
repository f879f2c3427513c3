"""Requests that take each kind of step. As a program, this is `fusefs` with them added."""

import errno
import itertools
import os
import sys
from pathlib import Path

from fusefs.cli import main
from fusefs.commands.command import Access, command
from fusefs.commands.trees import rollback
from fusefs.jobs import Input, Output, Turn
from fusefs.storage.progress import Progress


@command(Access.WRITE)
def echo(context, last):
    while data := (yield Input(1 << 20)):
        yield Output(data)
    return last


@command(Access.WRITE)
def measure(context):
    yield Progress(0, 1)
    if not context.files:
        raise OSError(errno.EBADF, "no file was given")
    return os.fstat(context.files[0]).st_size


@command(Access.WRITE)
def flood(context):
    while True:
        yield Output(bytes(1 << 20))


@command(Access.WRITE)
def spin(context):
    yield Turn()
    yield from (Progress(done, 0) for done in itertools.count())


@command(Access.WRITE)
def hold_turn(context):
    yield Turn()
    yield Input(1)


@command(Access.WRITE)
def roll_back_slowly(context, name):
    """The kernel hears of it only once the client answers."""
    yield from rollback(name).steps(context)
    yield Input(1)


# What `run_cli` needs to start this program. The interpreter's own three words follow, unused.
OPTIONS = {"prefix": [sys.executable, "-m", __name__], "cwd": Path(__file__).parents[2]}

if __name__ == "__main__":
    sys.exit(main(sys.argv[4:]))
