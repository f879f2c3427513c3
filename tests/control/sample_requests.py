"""Requests that take each kind of step. As a program, this is `fusefs` with them added."""

import errno
import os
import sys
from pathlib import Path

from fusefs.cli import main
from fusefs.control import registry
from fusefs.control.requests.trees import rollback
from fusefs.control.steps import Exclusive, Input, Output, Turn
from fusefs.storage.progress import Progress

NAMES = ("echo", "measure", "flood", "hold_turn", "roll_back_slowly")


def echo(context, last):
    while data := (yield Input(1 << 20)):
        yield Output(data)
    return last


def measure(context):
    def steps():
        yield Progress(0, 1)
        if not context.files:
            raise OSError(errno.EBADF, "no file was given")
        return os.fstat(context.files[0]).st_size

    return (yield Exclusive(steps()))


def flood(context):
    while True:
        yield Output(bytes(1 << 20))


def hold_turn(context):
    yield Turn()
    yield Input(1)


def roll_back_slowly(context, name):
    """The kernel hears of it only once the client answers."""
    yield from rollback(context, name)
    yield Input(1)


# What `run_cli` needs to start this program. The interpreter's own three words follow, unused.
OPTIONS = {"prefix": [sys.executable, "-m", __name__], "cwd": Path(__file__).parents[2]}

if __name__ == "__main__":
    sys.modules["fusefs.control.requests.samples"] = sys.modules[__name__]
    registry.REQUESTS.update(
        dict.fromkeys(NAMES, registry.Request("samples", registry.Access.WRITE))
    )
    sys.exit(main(sys.argv[4:]))
