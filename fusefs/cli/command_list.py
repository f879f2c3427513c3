"""Finding the modules in `commands/`, and building the parser from them."""

import argparse
import importlib
import math
import os
from collections.abc import Collection
from functools import partial
from types import ModuleType

from fusefs.cli import commands
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import Parser
from fusefs.control.images import waiting

DESCRIPTION = "A crash-safe file system in one file, with snapshots, mounted without root."
START = "fusefs mount --create work.img work"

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


class _TopParser(Parser):
    def format_help(self) -> str:
        lines = ["usage: fusefs COMMAND [ARGUMENT...]", "", DESCRIPTION]
        for group, members in listings().items():
            lines += ["", f"{group.value}:"]
            lines += [f"  {name:<12}{listing.summary}" for name, listing in members.items()]
        lines += [
            "",
            f"To start: {START}",
            "`fusefs help COMMAND` describes a command, and `fusefs --version` gives the release.",
        ]
        return "\n".join(lines) + "\n"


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
            name,
            help=module.LISTING.summary,
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        subparser.set_defaults(run=partial(_run, module), wait=None)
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
        help="queue for so long if an image is busy",
    )


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is no number of seconds: give one, as in 60")
    return seconds


def _run(module: ModuleType, arguments: argparse.Namespace) -> object:
    with waiting.up_to(arguments.wait or 0):
        return module.run(arguments)
