"""The actions that `snapshot` and `branch` share."""

import argparse
import os
from datetime import UTC, datetime

from fusefs.cli.arguments import add_json, add_target, request
from fusefs.cli.output import print_json, warn
from fusefs.quoting import printable


class Actions:
    """The subcommands of `snapshot` or `branch`."""

    def __init__(self, parser: argparse.ArgumentParser, kind: str) -> None:
        parser.set_defaults(kind=kind)
        self._subparsers = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def add(self, action: str, summary: str) -> argparse.ArgumentParser:
        parser = self._subparsers.add_parser(
            action, help=summary, description=summary, allow_abbrev=False
        )
        add_target(parser)
        if action == "list":
            add_json(parser)
        else:
            parser.add_argument("name", metavar="NAME", type=os.fsencode)
        return parser


def delete(arguments: argparse.Namespace) -> None:
    request(arguments, "delete_tree", {"kind": arguments.kind, "name": arguments.name})


def replace(arguments: argparse.Namespace, name: str, values: dict[str, bytes]) -> None:
    """Roll back or promote, and print the snapshot that keeps what was replaced."""
    print(printable(request(arguments, name, values, write=lambda line: warn(os.fsdecode(line)))))


def show_list(arguments: argparse.Namespace) -> None:
    records = request(arguments, "list_trees", {"kind": arguments.kind})
    for record in records:
        created = datetime.fromtimestamp(record["created_ns"] // 10**9, UTC)
        record["created"] = created.astimezone().isoformat()
    if arguments.json:
        print_json(records)
        return
    for record in records:
        print(f"{printable(record['name'])}\t{record['created']}\t{record['files']} files")
