"""Show how much of the image each entry of a folder takes, after compression and sharing.

Each line gives the bytes in current files, the bytes that only snapshots hold, and the path.
"""

import argparse
import os
import shutil
import sys
from typing import TYPE_CHECKING

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_json, add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import print_json
from fusefs.cli.terminal.pager import paging
from fusefs.commands.upkeep import DiskUsage, disk_usage
from fusefs.quoting import printable
from fusefs.sizes import format_size

if TYPE_CHECKING:
    from fusefs.fs.history.usage import PathUsage

LISTING = Listing(Group.UPKEEP, 1, "show what takes space, in files and in snapshots")

_BAR_COLUMNS = 24


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    places.add_path(parser, "a folder or file, which need not exist any more (default: /)")
    parser.add_argument(
        "-d", "--depth", metavar="N", type=_depth, default=1, help="levels to list (default: 1)"
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    usage = run_request(arguments, disk_usage(*places.request_path(arguments), arguments.depth))
    rows = usage["entries"] or [usage["total"]]
    if arguments.json:
        print_json(rows)
    elif os.isatty(1):
        with paging():
            _draw(usage)
    else:
        for row in rows:
            print(*_sizes_of(row), printable(row["path"]), sep="\t")


def _depth(text: str) -> int:
    if not (text.isascii() and text.isdecimal()):
        raise argparse.ArgumentTypeError(f"'{text}' is no depth: give a whole number, from 0")
    return int(text)


def _sizes_of(row: "PathUsage") -> tuple[str, str]:
    return format_size(row["live_bytes"]), format_size(row["history_bytes"])


def _draw(usage: DiskUsage) -> None:
    total = usage["total"]
    live_mark, past_mark = "█░" if sys.stdout.encoding.lower().startswith("utf") else "#-"
    width = min(_BAR_COLUMNS, shutil.get_terminal_size().columns // 4)
    scale = width / max(1, total["live_bytes"] + total["history_bytes"])
    print(f"{live_mark + ' live':>10} {past_mark + ' history':>10}")
    for row in (*usage["entries"], total):
        live = round(row["live_bytes"] * scale)
        past = round((row["live_bytes"] + row["history_bytes"]) * scale) - live
        bar, sizes = live_mark * live + past_mark * past, _sizes_of(row)
        name = printable(row["path"]) + " (in all)" * (row is total)
        print(f"{sizes[0]:>10} {sizes[1]:>10}  {bar:{width}}  {name}")
    if total["path"] == b".":
        counted_bytes = total["live_bytes"] + total["history_bytes"]
        print(
            f"The image takes {format_size(usage['image_bytes'])}, with "
            f"{format_size(max(0, usage['used_bytes'] - counted_bytes))} of its own records and "
            f"{format_size(max(0, usage['image_bytes'] - usage['used_bytes']))} of free space."
        )
