"""List the distinct versions that the snapshots hold of a file or folder, newest first.

A line has the newest snapshot that holds the version, when that was taken, and the size. PATH need
not exist any more. Times alone make no new version. With --deleted it lists instead what the
snapshots have below PATH that is gone now, each with the newest snapshot that has it.
"""

import argparse
import os
import stat
from collections import Counter
from typing import TYPE_CHECKING

from fusefs.cli.arguments.common import add_json, run_request
from fusefs.cli.arguments.image_paths import add_image_option, located
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import counted, local_time, print_json, warn
from fusefs.cli.terminal.pager import paging
from fusefs.commands.history import log
from fusefs.commands.upkeep import log_deleted
from fusefs.quoting import printable
from fusefs.sizes import format_size

if TYPE_CHECKING:
    from fusefs.fs.history.deleted import DeletedPath

LISTING = Listing(Group.HISTORY, 5, "list the versions of a path, or what was deleted")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="PATH", nargs="?", help="a file or folder in a mount")
    parser.add_argument(
        "--deleted", action="store_true", help="list what was deleted below PATH (default: .)"
    )
    add_image_option(parser)
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.deleted:
        _list_deleted(arguments, "." if arguments.path is None else arguments.path)
        return
    if arguments.path is None:
        raise UsageError("give a PATH, or --deleted to list what is gone")
    with located(arguments, [arguments.path]) as (path,):
        versions = run_request(arguments, log(path, arguments.from_mount_point))
    if arguments.json:
        print_json([{**it, "created": local_time(it["created_ns"])} for it in versions])
        return
    for version in versions:
        shown = _size(version["mode"], version["size"])
        print(printable(version["snapshot"]), local_time(version["created_ns"]), shown, sep="\t")
    if not versions:
        warn(f"no snapshot has {arguments.path} yet")


def _list_deleted(arguments: argparse.Namespace, given: str) -> None:
    with located(arguments, [given]) as (path,):
        result = run_request(arguments, log_deleted(path, arguments.from_mount_point))
    found = result["found"]
    if arguments.json:
        print_json([{**it, "created": local_time(it["created_ns"])} for it in found])
        return
    with paging():
        _show_deleted(found, result["top"], given)


def _show_deleted(found: "list[DeletedPath]", top: bytes, given: str) -> None:
    hidden = _folded(found) if os.isatty(1) else Counter(dict.fromkeys(range(len(found)), 0))
    for index, count in hidden.items():
        it = found[index]
        rest = os.fsdecode(it["path"] if top == b"." else it["path"][len(top) :])
        shown = os.path.join(given, rest.lstrip("/")).removeprefix("./") if rest else given
        size = f"{counted(count, 'path')} in it" if count else _size(it["mode"], it["size"])
        when = local_time(it["created_ns"])
        print(printable(it["snapshot"]), when, size, printable(shown), sep="\t")
    if not found:
        warn(f"no snapshot has anything in {given} that is gone now")


def _folded(found: "list[DeletedPath]") -> Counter[int]:
    """The rows to show, each with how many went with it: restoring a folder brings those back."""
    shown: Counter[int] = Counter()
    last = 0
    for index, it in enumerate(found):
        folder = found[last]
        if it["snapshot"] == folder["snapshot"] and it["path"].startswith(folder["path"] + b"/"):
            shown[last] += 1
        else:
            shown[last := index] = 0
    return shown


def _size(mode: int, size: int) -> str:
    return counted(size, "name") if stat.S_ISDIR(mode) else format_size(size)
