"""Describe a command in full, or list them all. `man fusefs-COMMAND` has the same text."""

import argparse

from fusefs.cli.command_list import build_parser
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.pager import paging

LISTING = Listing(Group.ABOUT, 1, "describe a command")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words", metavar="COMMAND", nargs="*", default=[], help="such as mount, or snapshot create"
    )


def run(arguments: argparse.Namespace) -> None:
    parser = build_parser(arguments.words[:1])
    for word in arguments.words:
        if parser.subcommands:
            parser = parser.subcommands[parser.subcommand(word)]
    with paging():
        print(parser.format_help(with_details=True), end="")
