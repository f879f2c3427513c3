"""Finding the modules in `commands/`, and building the parser from them."""

import argparse
import importlib
import math
import os
from collections.abc import Collection
from types import ModuleType

from fusefs.cli import commands
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import Parser

DESCRIPTION = "A crash-safe file system in one file, called an image, mounted without root."
FIRST_STEPS = [
    ("fusefs mount --create work.img work", "make an image, and mount it on a folder"),
    ("fusefs snapshot create work before", "save its state under a name"),
    ("fusefs rollback work before", "go back to that state"),
    ("fusefs unmount work", "write everything to disk, and unmount"),
    ("fusefs run --guard -- COMMAND", "try a command, then keep or drop its work"),
]

# A name that Python keeps for itself has an underscore after it.
_MODULES = {
    file.removesuffix(".py").rstrip("_"): file.removesuffix(".py")
    for file in sorted(os.listdir(commands.__path__[0]))
    if file.endswith(".py") and file[0].isalpha()
}
_ALIASES = {"umount": "unmount"}
NAMES = [*_MODULES, *_ALIASES]


def module_of(name: str) -> ModuleType:
    return importlib.import_module(f"{commands.__name__}.{_MODULES[_ALIASES.get(name, name)]}")


def listings() -> dict[Group, dict[str, Listing]]:
    """Every command, in the order of `--help`."""
    found: dict[Group, dict[str, Listing]] = {group: {} for group in Group}
    for name in sorted(_MODULES, key=lambda name: module_of(name).LISTING.rank):
        listing = module_of(name).LISTING
        found[listing.group][name] = listing
    return found


def _overview(*, with_summaries: bool) -> str:
    lines = ["usage: fusefs COMMAND [ARGUMENT...]", "", DESCRIPTION, "", "Start with these:"]
    lines += [f"  {line:<37}{meaning}" for line, meaning in FIRST_STEPS]
    if with_summaries:
        for group, members in listings().items():
            lines += ["", f"{group.value}:"]
            lines += [f"  {name:<12}{listing.summary}" for name, listing in members.items()]
    else:
        lines += ["", "All commands:"]
        lines += [f"  {it.value:<16}{' '.join(members)}" for it, members in listings().items()]
        lines += [
            "",
            "`fusefs help` says what each does, and `fusefs --version` gives the release.",
        ]
    lines += [""] * with_summaries + ["`fusefs help COMMAND` describes one in full."]
    return "\n".join(lines) + "\n"


class _TopParser(Parser):
    def format_help(self, *, with_details: bool = False) -> str:
        return _overview(with_summaries=with_details)


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"fusefs {version('fusefs')}")
        parser.exit()


def build_parser(detailed: Collection[str]) -> Parser:
    """It knows only the `detailed` commands, which keeps start-up short. With none, it has all."""
    parser = _TopParser(prog="fusefs")
    parser.add_argument(
        "-V", "--version", action=_ShowVersion, nargs=0, help="show the version and exit"
    )
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True, parser_class=Parser)
    for name in [name for name in NAMES if name in detailed] or NAMES:
        if name not in detailed:
            subparsers.add_parser(name)
            continue
        module = module_of(name)
        subparser = subparsers.add_parser(
            name, help=module.LISTING.summary, description=module.__doc__
        )
        subparser.set_defaults(run=module.run, wait=None)
        module.add_arguments(subparser)
        if module.LISTING.group is not Group.ABOUT:
            _add_wait(subparser)
    return parser


def _add_wait(parser: Parser) -> None:
    for action in dict.fromkeys(parser.subcommands.values()):
        _add_wait(action)
    parser.add_argument(
        "--wait",
        metavar="SECONDS",
        type=_seconds,
        default=argparse.SUPPRESS,  # An action's default would undo one that came before it.
        help="if an image is busy, wait up to this long for it",
    )


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of seconds: give one, as in 60")
    return seconds
