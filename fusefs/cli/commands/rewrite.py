"""Apply the compress, dedup and copies settings to the data that an image already holds.

Snapshots, branches and clones go on sharing it. If it is cut off, run it again, and it goes on
where it was.

    fusefs set work.img compress=zstd:9 copies=2
    fusefs rewrite work.img
"""

import argparse
import errno

from fusefs.cli.arguments.common import add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted
from fusefs.commands.image import rewrite
from fusefs.sizes import format_size

LISTING = Listing(Group.UPKEEP, 3, "apply the settings to the data that is already there")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)


def run(arguments: argparse.Namespace) -> None:
    done = run_request(arguments, rewrite(), label="rewriting")
    merged = f", and found {counted(done['merged'], 'duplicate')}" if done["merged"] else ""
    sizes = f"{format_size(done['before_bytes'])} -> {format_size(done['after_bytes'])}"
    print(f"rewrote {counted(done['blocks'], 'block')}{merged}: {sizes} used")
    if done["damaged"]:
        damaged = counted(done["damaged"], "damaged block")
        raise OSError(
            errno.EIO, f"{damaged} stayed as before: run `fusefs scrub`", arguments.target
        )
    if done["was_held_up"]:
        raise OSError(
            errno.EBUSY,
            "duplicates remain, since a send, export or diff is reading: run it again afterwards",
            arguments.target,
        )
