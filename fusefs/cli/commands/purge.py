"""Remove files or folders from an image and from all of its history. This cannot be undone.

It first shows what will go, and asks. The paths go from every snapshot and branch or from none, and
their bytes are then erased from the image. If that is interrupted, run the same command again.
"""

import argparse
import errno
import os
import shlex
from collections import Counter

from fusefs.cli.arguments.common import run_request
from fusefs.cli.arguments.image_paths import add_image_option, located
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import counted, flush_standard_output, warn
from fusefs.cli.terminal.questions import YES, add_yes, ask, can_ask
from fusefs.commands.upkeep import NamedTree, PurgePlan, plan_purge, purge, wipe
from fusefs.host.mount_table import is_within
from fusefs.quoting import printable
from fusefs.sizes import format_size

LISTING = Listing(Group.HISTORY, 8, "remove a file or folder from all history, for good")

_SHOWN = 20
_REASONS = {
    "link": "is a hard link to it",
    "name": "is the same file or folder under another name",
    "blocks": "shares data with it",
    "copy": "has the same contents",
    "database": "may hold its rows, if it is a database",
    "git": "has a copy if it was ever added to git",
    "target": "is what the symlink leads to",
}
_NO_MATCH = (
    "no tree has it: check the path, or see `fusefs log --deleted`; if it was deleted already, "
    "--ignore-missing erases what is left of it"
)
_NO_MATCH_ERASED = (
    "no tree has it: check the path; if an earlier purge of it was cut short, its bytes are now "
    "erased"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", metavar="PATH", nargs="+", help="a path in a mount, even one that was deleted"
    )
    parser.add_argument("-n", "--dry-run", action="store_true", help="only show what would go")
    add_yes(parser)
    parser.add_argument(
        "--ignore-missing",
        action="store_true",
        help="if a PATH is nowhere to be found, still erase what its deletion left behind",
    )
    add_image_option(parser)


def run(arguments: argparse.Namespace) -> None:
    with located(arguments, arguments.paths) as paths:
        plan = run_request(arguments, plan_purge(paths, arguments.from_mount_point))
    pairs = zip(arguments.paths, plan["paths"], strict=False)
    missing = [given for given, planned in pairs if not planned["trees"]]
    is_resumed = len(missing) == len(arguments.paths)
    may_be_missing = arguments.ignore_missing or bool(plan["is_unfinished"])
    if missing and not may_be_missing:
        if is_resumed and plan["is_unfinished"] is None and not arguments.dry_run:
            run_request(arguments, wipe(), label="erasing")  # It may have been cut short.
            raise OSError(errno.ENOENT, _NO_MATCH_ERASED, missing[0])
        raise OSError(errno.ENOENT, _NO_MATCH, missing[0])
    _show(plan, is_whole=arguments.dry_run)
    if arguments.from_mount_point:
        _name_trials(arguments.paths)
    if arguments.dry_run:
        return
    only_erases = is_resumed and plan["is_unfinished"]
    if not (only_erases or arguments.yes):
        _ask()
    wanted = [planned["path"] for planned in plan["paths"]]
    try:
        changed = [] if only_erases else run_request(arguments, purge(wanted, may_be_missing))
        run_request(arguments, wipe(), label="erasing")
    except KeyboardInterrupt:
        warn("the paths may be gone, but their bytes are not erased: run the same purge again")
        raise
    _report(plan, changed)


def _ask() -> None:
    flush_standard_output()
    if not can_ask():
        raise OSError(errno.ECANCELED, "a purge cannot be undone: add --yes to go on unasked")
    if ask("This cannot be undone. Go on? [y/N]") not in YES:
        raise OSError(errno.ECANCELED, "nothing was changed")


def _show(plan: PurgePlan, *, is_whole: bool) -> None:
    for planned in plan["paths"]:
        trees = planned["trees"]
        print(f"{printable(planned['path'])}: in {_summary(trees) if trees else 'no tree'}")
    if any(planned["trees"] for planned in plan["paths"]):
        size = format_size(plan["size_bytes"])
        print(f"{counted(plan['file_count'], 'file')} in all, which frees about {size}")
    if any(tree["kind"] == "snapshot" for it in plan["paths"] for tree in it["trees"]):
        print("Any unattached fork that depends on one of these snapshots will lose its origin.")
    flush_standard_output()
    lines = [
        f"{os.fsdecode(it['path'])}, in {_summary([it['tree']])}, {_REASONS[it['reason']]}"
        for it in plan["others"]
    ]
    for line in lines if is_whole else lines[:_SHOWN]:
        warn(f"out of reach unless it is purged too: {line}")
    if len(lines) > _SHOWN and not is_whole:
        warn(f"and so are {counted(len(lines) - _SHOWN, 'more path')}, which --dry-run lists")
    for path in plan["open_paths"]:
        warn(f"{os.fsdecode(path)} is open in a program, which keeps what it has read")
    if count := plan["nameless_count"]:
        warn(f"out of reach until it is closed: what is in {counted(count, 'open deleted file')}")


def _name_trials(paths: list[str]) -> None:
    """Each folder that has had a trial has a copy in an image of its own."""
    from fusefs.trial.state import places

    for path in map(os.path.realpath, paths):
        for state, mark in places.states(places.state_roots(os.path.dirname(path))):
            if is_within(path, mark.path) or is_within(mark.path, path):
                remedy = f"`{shlex.join(['fusefs', 'trial', 'clean', '-C', mark.path])}`"
                remedy += f", and then purge {state}" * (not is_within(state, places.home()))
                warn(f"out of reach: the trials of {mark.path} may have a copy: run {remedy}")


def _summary(trees: list[NamedTree]) -> str:
    counts, parts = Counter(tree["kind"] for tree in trees), []
    for kind, count in counts.items():
        names = [f"'{printable(tree['name'])}'" for tree in trees if tree["kind"] == kind]
        if kind == "main":
            parts.append("the main tree")
        elif kind == "base":
            parts.append(counted(count, "merge base"))
        elif count == 1 or kind == "branch":
            parts += [f"{kind} {name}" for name in names]
        else:
            parts.append(f"{counted(count, kind)} ({names[-1]} to {names[0]})")
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _report(plan: PurgePlan, changed: list[NamedTree]) -> None:
    removed = f"purged from {counted(len(changed), 'tree')}, and " if changed else ""
    warn(f"{removed}erased what no tree holds from the image")
    warn("any replica, backup, stream or copy of the image keeps what it has: purge it there too")
    if count := sum(tree["kind"] == "snapshot" for tree in changed):
        warn(
            f"{counted(count, 'snapshot')} got a new identity, which a replica shares again after "
            "the same purge"
        )
    if plan["is_remote"]:
        warn(
            "the bucket keeps the replaced objects until its grace period ends, and a --cache-dir "
            "or the bucket's versioning may keep them longer"
        )
