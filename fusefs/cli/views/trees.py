"""The actions that `snapshot` and `branch` share."""

import argparse
import os
from collections.abc import Callable
from typing import Any, TypeVar

from fusefs.cli.arguments.common import add_actions, add_json, add_target, run_request
from fusefs.cli.terminal.output import counted, local_time, print_json, warn
from fusefs.commands.command import Request
from fusefs.commands.trees import TreeFacts, delete_tree, delete_trees, list_sizes, list_trees
from fusefs.quoting import printable
from fusefs.sizes import format_size

Facts = TypeVar("Facts", bound=TreeFacts)

UPGRADED = "that needs format 2, so the image was upgraded, and older versions of fusefs refuse it"


class TreeActions:
    """The subcommands of `snapshot` or `branch`."""

    def __init__(self, parser: argparse.ArgumentParser, kind: str) -> None:
        parser.set_defaults(kind=kind)
        self._add_action = add_actions(parser)

    def add(self, action: str, summary: str) -> argparse.ArgumentParser:
        parser = self._add_action(action, summary)
        add_target(parser)
        if action == "list":
            add_json(parser)
        return parser


def add_name(parser: argparse.ArgumentParser, **options: Any) -> argparse.ArgumentParser:
    parser.add_argument("name", metavar="NAME", type=os.fsencode, **options)
    return parser


def delete(arguments: argparse.Namespace, names: list[bytes]) -> None:
    if len(names) == 1:  # A daemon of any release takes this one.
        run_request(arguments, delete_tree(arguments.kind, names[0]))
    else:
        run_request(arguments, delete_trees(arguments.kind, names))


def replace(arguments: argparse.Namespace, request: Request[bytes]) -> None:
    """Roll back or promote, and print the snapshot that keeps what was replaced."""
    print(printable(run_request(arguments, request, write=lambda line: warn(os.fsdecode(line)))))


def show_list(arguments: argparse.Namespace, *, with_sizes: bool = False) -> None:
    records = run_request(arguments, list_sizes() if with_sizes else list_trees("snapshot"))
    for record in records:
        record.setdefault("automatic", False)

    def more(record: TreeFacts) -> list[str]:
        sizes = [format_size(record["exclusive_bytes"])] if with_sizes else []
        return sizes + ["automatic"] * record["automatic"]

    show(arguments, records, more)


def show(
    arguments: argparse.Namespace, records: list[Facts], more: Callable[[Facts], list[str]]
) -> None:
    """`more` gives the columns after the third."""
    if arguments.json:
        print_json([{**it, "created": local_time(it["created_ns"])} for it in records])
        return
    for record in records:
        created, files = local_time(record["created_ns"]), counted(record["files"], "file")
        print(printable(record["name"]), created, files, *more(record), sep="\t")
