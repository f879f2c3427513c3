"""Show an image's sizes, counts and settings, its daemon, and diagnostic counters."""

import argparse
from collections.abc import Iterator
from typing import Any

from fusefs.cli.arguments.common import add_json, add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import print_json
from fusefs.commands.image import info
from fusefs.quoting import printable
from fusefs.sizes import format_size

LISTING = Listing(Group.UPKEEP, 1, "show sizes, counts and settings")
_VALUE_COLUMN = 28
_LABELS = {
    "snapshot_bytes": "held by snapshots",
    "base_bytes": "held by branches' bases",
    "reader_bytes": "held by readers",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    facts = dict(run_request(arguments, info()))
    if arguments.json:
        print_json(facts)
        return
    if facts["pid"] is None:
        # They would count only this command's own reads.
        del facts["layers"]
    for line in _lines(facts, ""):
        print(printable(line))


def _lines(section: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in sorted(section.items(), key=lambda item: isinstance(item[1], dict)):
        label = indent + _LABELS.get(key, key).removesuffix("_bytes").replace("_", " ") + ":"
        if isinstance(value, dict):
            yield label
            yield from _lines(value, indent + "  ")
        else:
            yield f"{label:<{_VALUE_COLUMN - 1}} {_format(key, value)}"


def _format(key: str, value: object) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) and key.endswith("_bytes"):
        return format_size(value)
    if isinstance(value, list):
        return ", ".join(_format(key, item) for item in value)
    if isinstance(value, bytes):
        return printable(value)
    return f"{value:.2f}" if isinstance(value, float) else str(value)
