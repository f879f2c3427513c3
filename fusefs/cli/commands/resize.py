"""Raise or lower the limit on an image's size. Lowering it moves blocks down where needed."""

import argparse

from fusefs.cli.arguments.common import add_target, run_request, size
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.commands.image import resize

LISTING = Listing(Group.UPKEEP, 6, "raise or lower the limit on the image's size")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "max_bytes", metavar="MAX", type=_cap, help="such as 64M or 10GiB, or `none` for no limit"
    )


def _cap(text: str) -> int | None:
    return None if text.lower() in ("none", "off", "unlimited") else size(text)


def run(arguments: argparse.Namespace) -> None:
    run_request(arguments, resize(arguments.max_bytes), label="resizing")
