"""What `push` and `pull` share: their options, their wait, and what they print."""

import argparse
import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fusefs.cli.arguments.common import add_dry_run, add_json, add_target, passphrase_of
from fusefs.cli.arguments.scope import scope_of
from fusefs.cli.terminal.output import print_json, progress_bar, warn
from fusefs.cli.views.merge import change_line, conflict_line
from fusefs.commands.merging import MergeFacts
from fusefs.control.pushing import Exchange
from fusefs.control.visiting import WAIT_SECONDS, Visit
from fusefs.quoting import printable

_QUIET_SECONDS = 5


def add_options(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    add_dry_run(parser)
    add_json(parser)


def wait_of(arguments: argparse.Namespace) -> float:
    return WAIT_SECONDS if arguments.wait is None else float(arguments.wait)


@contextmanager
def exchange_of(arguments: argparse.Namespace, label: str) -> Iterator[Exchange]:
    target, due = arguments.target, [time.monotonic() + _QUIET_SECONDS]
    if (scope := scope_of(target)).kind != "main":
        problem = f"it lies in a {scope.kind}, and only a fork's main tree is pushed or pulled"
        raise OSError(errno.EINVAL, f"{problem}: name the fork's image for that", target)

    def on_wait() -> None:
        if due and time.monotonic() > due[0]:
            due.clear()
            warn(f"the origin is busy: waiting for up to {wait_of(arguments):g} s")

    with Visit(target, passphrase_of(arguments, target)) as fork, progress_bar(label) as bar:
        yield Exchange(fork, wait_of(arguments), on_wait, bar)


def show(arguments: argparse.Namespace, facts: MergeFacts, *, with_changes: bool) -> None:
    """Where a pull keeps a snapshot, the output is its name alone, as a merge's is."""
    if arguments.json:
        print_json(facts)
    else:
        lines = [*map(change_line, facts["changes"] if with_changes else ())]
        for it in facts["conflicts"]:
            lines.append(conflict_line(it) + "  (--merge settles it)" * it.get("mergeable", False))
        for line in lines:
            print(line, file=sys.stderr if facts["snapshot"] else sys.stdout)
        if facts["snapshot"]:
            print(printable(facts["snapshot"]))
    for line in facts["warnings"]:
        warn(printable(line))
