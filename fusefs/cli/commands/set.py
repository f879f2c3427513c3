"""Change an image's settings, mounted or not. With no KEY=VALUE, print them.

    compress=zstd:9   none, zstd (the default), or zstd:1 to zstd:22
    dedup=on          store equal blocks once (default: off)
    copies=2          store file data twice, so that damage heals (default: 1)
    auto_snapshot=5m  snapshot changes this often while mounted (default: off)
    keep=POLICY       which automatic snapshots stay, or all
                      (default: last:30,hourly:24,daily:7)

The first three apply to what is written from now on, and `fusefs rewrite` applies them to the rest.
"""

import argparse

from fusefs.cli.arguments.common import add_json, add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import counted, print_json, warn
from fusefs.cli.terminal.questions import add_yes, can_ask, confirm
from fusefs.cli.views.trees import UPGRADED
from fusefs.commands.retention import change_settings, plan_pruning, prune, settings
from fusefs.quoting import printable

LISTING = Listing(Group.UPKEEP, 2, "change compression, dedup, copies or the snapshot timer")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("pairs", metavar="KEY=VALUE", nargs="*", default=[])
    add_yes(parser, "do not ask before a policy deletes snapshots")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.pairs:
        _change(arguments, _parse(arguments.pairs))
    if arguments.json:
        print_json(run_request(arguments, settings()))
    elif not arguments.pairs:
        for name, value in run_request(arguments, settings()).items():
            print(printable(f"{name}={value}"))


def _parse(pairs: list[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, is_pair, value in (pair.partition("=") for pair in pairs):
        if not is_pair:
            raise UsageError(f"'{name}' is not KEY=VALUE: write it like auto_snapshot=5m")
        if name in values:
            raise UsageError(f"{name} is given twice: give it once")
        values[name] = value
    return values


def _change(arguments: argparse.Namespace, values: dict[str, str]) -> None:
    is_agreed = arguments.yes or can_ask()
    if "keep" in values and is_agreed and not arguments.yes:
        doomed = run_request(arguments, plan_pruning(values["keep"], None))
        if doomed:
            confirm(arguments, f"this policy deletes {counted(len(doomed), 'automatic snapshot')}")
    result = run_request(arguments, change_settings(values))
    if result["is_upgraded"]:
        warn(UPGRADED)
    received = run_request(arguments, plan_pruning(None, None)) if "keep" in values else []
    if received and is_agreed:
        result["pruned"] += run_request(arguments, prune(None, None))
    elif received:
        spared = counted(len(received), "snapshot")
        warn(f"it spared {spared} from another image: `fusefs snapshot prune` deletes those too")
    if result["pruned"]:
        warn(f"deleted {counted(len(result['pruned']), 'automatic snapshot')}")
