"""Bring files or folders back from a snapshot, all of them or none, and leave the rest alone.

A folder becomes as it was, so what is new in it goes. The state that is replaced is kept as a new
snapshot, whose name is printed.
"""

import argparse
import os
import shlex
from collections.abc import Iterator

from fusefs.cli.arguments.common import run_request
from fusefs.cli.arguments.image_paths import add_image_option, located
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import warn
from fusefs.commands.history import Restoration, restore
from fusefs.quoting import printable

LISTING = Listing(Group.HISTORY, 6, "bring back a file or folder from a snapshot")
_DELETED = " (deleted)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", metavar="PATH", nargs="+", help="a path in a mount, even one that was deleted"
    )
    parser.add_argument(
        "--from",
        dest="snapshot",
        metavar="SNAPSHOT",
        type=os.fsencode,
        help="restore from this one (default: the newest in which PATH differs from now)",
    )
    parser.add_argument(
        "--touch",
        action="store_true",
        help="give the restored files new modification times, so that make rebuilds",
    )
    add_image_option(parser)


def run(arguments: argparse.Namespace) -> None:
    with located(arguments, arguments.paths) as paths:
        folder = os.path.realpath(arguments.target)
        earlier_writers = set(_writers_of_deleted_files(folder))
        request = restore(paths, arguments.snapshot, arguments.from_mount_point, arguments.touch)
        result = run_request(arguments, request)
    existed: list[str] = []
    missing: list[str] = []
    for given, outcome in zip(arguments.paths, result["paths"], strict=True):
        name = os.fsdecode(outcome["snapshot"])
        if not outcome["is_needed"]:
            warn(f"{given} is already as it was in '{name}'")
            continue
        warn(f"restored {given} from '{name}'")
        if f".snapshots/{name}" in os.path.abspath(given):  # It came back to the tree.
            given = os.fsdecode(outcome["path"])
            given = os.path.join(folder, given) if arguments.from_mount_point else given
        (existed if outcome["existed"] else missing).append(given)
    for line in result["warnings"]:
        warn(line)
    for pid, path in sorted(set(_writers_of_deleted_files(folder)) - earlier_writers):
        warn(f"process {pid} is writing to the {path} that was replaced, in vain: restart it")
    if result["kept_as"] is not None:
        warn(f"to undo it: {_undoing(arguments, result, existed, missing)}")
        print(printable(result["kept_as"]))


def _undoing(
    arguments: argparse.Namespace, result: Restoration, existed: list[str], missing: list[str]
) -> str:
    kept_as, image = os.fsdecode(result["kept_as"] or b""), arguments.target
    if missing and not arguments.from_mount_point:
        branch = [f"--branch={os.fsdecode(result['branch'])}"] if result["branch"] else []
        return shlex.join(["fusefs", "rollback", *_operands([image]), kept_as, *branch])
    options = ["--from", kept_as, *([] if arguments.from_mount_point else ["--image", image])]
    commands = [["fusefs", "restore", *_operands(existed), *options]] if existed else []
    commands += [["rm", "-r", *_operands(missing)]] if missing else []
    return " && ".join(map(shlex.join, commands))


def _operands(paths: list[str]) -> list[str]:
    return [f"./{path}" if path.startswith("-") else path for path in paths]


def _writers_of_deleted_files(folder: str) -> Iterator[tuple[int, str]]:
    if os.path.isdir(folder):  # Nobody has a file of an unmounted image open.
        from fusefs.host import processes

        for pid, path in processes.files_written(None, folder):
            if path.endswith(_DELETED):
                yield pid, os.path.join(folder, path.removesuffix(_DELETED))
