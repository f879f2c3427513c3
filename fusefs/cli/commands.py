"""The table of commands, and the parser built from it.

A command's module has `add_arguments(parser)` and `run(arguments)`, which returns an exit code or
None. Its docstring is its help. An OSError that it raises is printed as one line.
"""

import argparse
import importlib
import os
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, NoReturn

from fusefs.cli.output import flush_standard_output


class Command(NamedTuple):
    module: str
    summary: str
    failure_code: int = 1
    usage_code: int = 2


COMMANDS = {
    "mkfs": Command("mkfs", "make an image"),
    "mount": Command("mount", "mount an image on a folder"),
    "unmount": Command("unmount", "commit everything and unmount"),
    "umount": Command("unmount", "the same as unmount"),
    "run": Command("run", "run a command on a private copy of a folder"),
    "trial": Command("trial", "review, keep or discard what `run` did"),
    "fsck": Command("fsck", "check or repair an unmounted image", 8, 16),
    "scrub": Command("scrub", "verify everything, even while mounted", 8, 16),
    "info": Command("info", "show sizes, counts and settings"),
    "set": Command("set", "store settings, such as snapshots on a timer"),
    "resize": Command("resize", "raise or lower the cap on the image's size"),
    "compact": Command("compact", "shrink the image to its live data"),
    "upgrade": Command("upgrade", "move an image to the newest format"),
    "snapshot": Command("snapshot", "create, delete, rename, prune or list read-only snapshots"),
    "branch": Command("branch", "create, delete, promote or list writable forks"),
    "rollback": Command("rollback", "return the main tree to a snapshot"),
    "diff": Command("diff", "list the paths that changed since a snapshot"),
    "log": Command("log", "list the versions of a file or folder"),
    "restore": Command("restore", "bring back a file or folder from a snapshot"),
    "clone": Command("clone", "copy a file or folder, sharing its data"),
    "import": Command("import_", "copy a folder or tar file into an image"),
    "export": Command("export", "copy a tree out, to a folder or tar file"),
    "ls": Command("ls", "list a folder of an image"),
    "cat": Command("cat", "print a file of an image"),
    "send": Command("send", "write a snapshot, or its changes, as a stream"),
    "receive": Command("receive", "add the snapshot in a stream to an image"),
    "passwd": Command("passwd", "change the passphrase"),
    "completion": Command("completion", "print a shell completion script"),
}


class UsageError(Exception):
    """The command line makes no sense."""


class _Parser(argparse.ArgumentParser):
    def _get_formatter(self) -> argparse.HelpFormatter:
        """argparse makes one for each argument, and its own would import shutil for the width."""
        try:
            columns = int(os.environ.get("COLUMNS") or os.get_terminal_size().columns)
        except (OSError, ValueError):
            columns = 0
        formatter_class: Any = self.formatter_class
        formatter: argparse.HelpFormatter = formatter_class(self.prog, width=(columns or 80) - 2)
        return formatter

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        flush_standard_output()  # While a failure to print the help can still be reported.
        super().exit(status, message)

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        """A subcommand refuses its own unknown words, so that the error points to its help."""
        parsed, unknown = super().parse_known_args(*arguments, **options)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed, unknown

    def _match_arguments_partial(
        self, actions: Sequence[argparse.Action], arg_strings_pattern: str
    ) -> list[int]:
        """Before 3.12.7, argparse gives up on PATH at the option in `ls TARGET -l PATH`."""
        counts = super()._match_arguments_partial(actions, arg_strings_pattern)
        if arg_strings_pattern.startswith("O", sum(counts)):
            while counts and not counts[-1]:
                counts.pop()
        return counts


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"fusefs {version('fusefs')}")
        parser.exit()


def build_parser(detailed: Collection[str]) -> argparse.ArgumentParser:
    """It knows only the `detailed` commands, which keeps start-up short. With none, it has all."""
    parser = _Parser(
        prog="fusefs",
        description="A crash-safe file system in one file, with snapshots, mounted without root.",
        epilog="`fusefs COMMAND --help` describes a command. `fusefs IMAGE DIR -o OPTS` mounts.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [name for name in COMMANDS if name in detailed] or COMMANDS:
        command = COMMANDS[name]
        subparser = subparsers.add_parser(
            name,
            help=command.summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name in detailed:
            module = importlib.import_module(f"fusefs.cli.{command.module}")
            subparser.description = module.__doc__
            subparser.set_defaults(run=module.run)
            module.add_arguments(subparser)
    return parser
