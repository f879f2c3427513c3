"""List a folder of an image, a name a line. Hidden names are listed too."""

import argparse
import json
import stat
import time
from collections.abc import Iterable
from operator import itemgetter

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_json, add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.commands.browse import EntryFacts, list_folder
from fusefs.quoting import printable
from fusefs.sizes import format_size

LISTING = Listing(Group.TRANSFER, 3, "list a folder of an image")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    places.add_path(parser, "a folder or file; /.snapshots/NAME is a snapshot (default: /)")
    parser.add_argument(
        "-l", "--long", action="store_true", help="show modes, owners, sizes and times too"
    )
    parser._optionals.conflict_handler = "resolve"  # As in ls(1), -h is for sizes.
    for flags, text in (
        (["-h", "--human-readable"], "with -l, show sizes like 1.5 MiB"),
        (["-r", "--reverse"], "reverse the order"),
    ):
        parser.add_argument(*flags, action="store_true", help=text)
    for flag, key, text in (("-t", "mtime_ns", "newest first"), ("-S", "size", "largest first")):
        parser.add_argument(flag, dest="order", action="store_const", const=key, help=text)
    parser.add_argument(
        "-a",
        "-A",
        "-1",
        "-n",
        "--all",
        action="store_true",
        help="ignored, since ls always behaves that way",
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    separator = "[\n"

    def show(entries: Iterable[EntryFacts]) -> None:
        nonlocal separator
        for entry in entries:
            if arguments.json:
                print(separator, json.dumps(entry), end="")
                separator = ",\n"
            else:
                print(_line(entry, arguments))

    held: list[EntryFacts] = []
    take = held.extend if arguments.order or arguments.reverse else show
    listing = list_folder(*places.request_path(arguments))
    run_request(arguments, listing, write=lambda batch: take(json.loads(batch)))
    if arguments.order:
        held.sort(key=itemgetter(arguments.order), reverse=True)
    show(reversed(held) if arguments.reverse else held)
    if arguments.json:
        print("\n]" if separator == ",\n" else "[]")


def _line(entry: EntryFacts, arguments: argparse.Namespace) -> str:
    if not arguments.long:
        return printable(entry["name"])
    size = format_size(entry["size"]) if arguments.human_readable else entry["size"]
    name = entry["name"] if entry["target"] is None else f"{entry['name']} -> {entry['target']}"
    return (
        f"{stat.filemode(entry['mode'])} {entry['links']:3} {entry['uid']:5} {entry['gid']:5} "
        f"{size:>11} {_format_time(entry['mtime_ns'] // 10**9)} {printable(name)}"
    )


def _format_time(seconds: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
    except (OverflowError, OSError, ValueError):
        return f"@{seconds}"
