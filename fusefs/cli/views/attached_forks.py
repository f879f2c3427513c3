"""`fork list` and `fork delete`, which are asked of an origin."""

import argparse
import os

from fusefs.cli.arguments.common import (
    AddAction,
    add_json,
    add_passfile,
    passphrase_of,
    run_request,
)
from fusefs.cli.terminal.output import local_time, print_json
from fusefs.cli.terminal.questions import add_yes, can_ask, confirm
from fusefs.cli.views.exchanging import wait_of
from fusefs.commands.attachments import detach_fork, list_forks
from fusefs.control.visiting import Visit
from fusefs.jobs import finish
from fusefs.quoting import printable
from fusefs.sizes import format_size


def add_options(add_action: AddAction) -> None:
    def add(action: str, summary: str) -> argparse.ArgumentParser:
        parser = add_action(action, summary)
        parser.add_argument("target", metavar="ORIGIN", help="an image, or its mount")
        add_passfile(parser)
        return parser

    add_json(add("list", "list the attached forks, oldest first, and the space that each holds"))
    summary = "detach forks, which can then neither push nor read what they have not changed"
    deleting = add("delete", summary)
    deleting.add_argument("names", metavar="NAME", nargs="+", type=os.fsencode)
    add_yes(deleting)


def show(arguments: argparse.Namespace) -> None:
    found = run_request(arguments, list_forks())
    if arguments.json:
        print_json([{**it, "created": local_time(it["created_ns"])} for it in found])
        return
    for facts in found:
        sizes = f"slot {facts['slot']:,}", format_size(facts["held_bytes"])
        print(printable(facts["name"]), local_time(facts["created_ns"]), *sizes, sep="\t")


def delete(arguments: argparse.Namespace) -> None:
    passphrase = passphrase_of(arguments, arguments.target)
    if can_ask() and not arguments.yes:
        confirm(arguments, "a detached fork can never push again, nor read what it has not changed")
    with Visit(arguments.target, passphrase, wait_of(arguments)) as origin:
        for name in dict.fromkeys(arguments.names):
            finish(origin(detach_fork(name, None)))
