"""Writes the man pages into a folder, from the parser that gives `--help`. setup.py runs it."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from fusefs.cli.command_list import DESCRIPTION, NAMES, START, build_parser, listings
from fusefs.cli.parsing.parser import Parser

_ESCAPES = str.maketrans({"\\": r"\e", "-": r"\-", "'": r"\(aq", '"': r"\(dq"})
_COLUMN_GAP = "  "  # A paragraph that has one keeps its lines as they are.


def pages(version: str) -> Iterator[tuple[str, str]]:
    """Each page's file name and text."""
    parser = build_parser(NAMES)
    yield _page("fusefs", DESCRIPTION.rstrip("."), version, _overview())
    for group in listings().values():
        for name, command in group.items():
            body = _command(parser.subcommands[name])
            yield _page(f"fusefs-{name}", command.summary, version, body)


def _page(name: str, summary: str, version: str, body: Iterator[str]) -> tuple[str, str]:
    title = f'.TH {_roff(name.upper())} 1 "" "fusefs {version}" "fusefs manual"'
    lines = [title, ".nh", ".ad l", ".SH NAME", rf"{_roff(name)} \- {_roff(summary)}", *body]
    return f"{name}.1", "\n".join(lines) + "\n"


def _overview() -> Iterator[str]:
    yield from (".SH SYNOPSIS", r"\fBfusefs\fR COMMAND [ARGUMENT...]", ".SH COMMANDS")
    for title, group in listings().items():
        yield f".SS {_roff(title.value.capitalize())}"
        for name, command in group.items():
            yield from (".TP 24", rf".BR fusefs\-{name} (1)", _roff(command.summary))
    yield from (".SH EXAMPLE", _roff(START))


def _command(parser: Parser) -> Iterator[str]:
    yield ".SH SYNOPSIS"
    for each in parser.subcommands.values() or [parser]:
        usage = " ".join(each.format_usage().split()).removeprefix(f"usage: {each.prog}")
        yield from (f'.SY "{each.prog}"', _roff(usage.strip()), ".YS")
    yield ".SH DESCRIPTION"
    yield from _paragraphs(parser.description or "")
    if arguments := list(_arguments(parser)):
        yield from (".SH ARGUMENTS", *arguments)
    if parser.subcommands:
        yield ".SH ACTIONS"
    for name, action in parser.subcommands.items():
        yield from (f".SS {name}", *_paragraphs(action.description or ""), *_arguments(action))
    yield from (".SH SEE ALSO", ".BR fusefs (1)")


def _paragraphs(text: str) -> Iterator[str]:
    for paragraph in text.strip().split("\n\n"):
        lines = [_roff(line) for line in paragraph.splitlines()]
        yield ".PP"
        yield from [".nf", *lines, ".fi"] if _COLUMN_GAP in paragraph else lines


def _arguments(parser: Parser) -> Iterator[str]:
    for action in sorted(parser._actions, key=lambda action: bool(action.option_strings)):
        if action.dest != "help" and action.help and action.help is not argparse.SUPPRESS:
            term = parser._get_formatter()._format_action_invocation(action)
            yield from (".TP", rf"\fB{_roff(term)}\fR", _roff(action.help).replace("%%", "%"))


def _roff(text: str) -> str:
    text = re.sub(r"`([^`]+)`", r"\\fB\1\\fR", text.translate(_ESCAPES))
    text = re.sub(r"[^\0-\x7f]", lambda match: rf"\[u{ord(match[0]):04X}]", text)
    return rf"\&{text}" if text[:1] in ("", ".") else text


if __name__ == "__main__":
    os.environ["PYTHON_COLORS"] = "0"
    folder, version = sys.argv[1:]
    for file_name, page in pages(version):
        Path(folder, file_name).write_text(page, encoding="ascii")
