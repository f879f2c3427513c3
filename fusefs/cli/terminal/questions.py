"""Asking the user. It happens only on a terminal, and a flag answers in advance."""

import argparse
import errno
import os

from fusefs.cli.terminal.output import say, warn

YES = ("y", "yes")


def add_yes(parser: argparse.ArgumentParser, help: str = "do not ask first") -> None:
    parser.add_argument("-y", "--yes", action="store_true", help=help)


def can_ask() -> bool:
    return os.isatty(0) and os.isatty(2)


def ask(question: str, *, takes_typed_ahead: bool = False) -> str | None:
    """None at the end of input. After long work, what was typed ahead was meant for another."""
    import termios

    try:
        if not takes_typed_ahead:
            termios.tcflush(0, termios.TCIFLUSH)
        os.write(2, f"{question} ".encode())
        line = os.read(0, 1024)
    except (OSError, termios.error):
        return None
    if not line.endswith(b"\n"):
        say("")
        return None
    return os.fsdecode(line).strip().lower()


def confirm(arguments: argparse.Namespace, warning: str) -> None:
    """Warn, and on a terminal go on only if the user agrees."""
    warn(warning)
    if can_ask() and not arguments.yes and ask("Go on? [y/N]", takes_typed_ahead=True) not in YES:
        raise OSError(errno.ECANCELED, "nothing was changed: add --yes to go on unasked")
