"""The table of commands, and the parser built from it.

A command's module has `add_arguments(parser)` and `run(arguments)`, which returns an exit code or
None. Its docstring is its help, and its man page. An OSError that it raises is printed as one line.
"""

import argparse
import importlib
from collections.abc import Collection

from fusefs.cli.parser import Parser, UsageError

__all__ = ["COMMANDS", "DESCRIPTION", "GROUPS", "START", "Command", "UsageError", "build_parser"]

DESCRIPTION = "A crash-safe file system in one file, with snapshots, mounted without root."
START = "fusefs mount --create work.img work"


class Command:
    def __init__(
        self, module: str, summary: str, failure_code: int = 1, usage_code: int = 2
    ) -> None:
        self.module, self.summary = module, summary
        self.failure_code, self.usage_code = failure_code, usage_code


GROUPS = {
    "make and mount": {
        "mkfs": Command("mkfs", "make an image"),
        "mount": Command("mount", "mount an image on a folder"),
        "unmount": Command("unmount", "commit everything and unmount"),
        "mounts": Command("mounts", "list what is mounted"),
    },
    "try a command on an ordinary folder": {
        "run": Command("run", "run a command on a private copy of a folder"),
        "trial": Command("trial", "review, keep or discard what `run` did"),
    },
    "history": {
        "snapshot": Command("snapshot", "create, delete, rename, prune or list snapshots"),
        "branch": Command("branch", "create, delete, promote or list writable forks"),
        "rollback": Command("rollback", "return the main tree to a snapshot"),
        "diff": Command("diff", "list the paths that changed since a snapshot"),
        "log": Command("log", "list the versions of a file or folder"),
        "restore": Command("restore", "bring back a file or folder from a snapshot"),
        "clone": Command("clone", "copy a file or folder, sharing its data"),
    },
    "move data in and out, with no mount": {
        "import": Command("import_", "copy a folder, an archive or a file into an image"),
        "export": Command("export", "copy a tree out, to a folder or tar file"),
        "ls": Command("ls", "list a folder of an image"),
        "cat": Command("cat", "print a file of an image"),
        "send": Command("send", "write a snapshot, or its changes, as a stream"),
        "receive": Command("receive", "add the snapshot in a stream to an image"),
    },
    "look after an image": {
        "info": Command("info", "show sizes, counts and settings"),
        "set": Command("set", "change compression, dedup, copies or the snapshot timer"),
        "rewrite": Command("rewrite", "apply the settings to the data that is already there"),
        "fsck": Command("fsck", "check or repair an unmounted image", 8, 16),
        "scrub": Command("scrub", "verify everything, even while mounted", 8, 16),
        "resize": Command("resize", "raise or lower the cap on the image's size"),
        "compact": Command("compact", "shrink the image to its live data"),
        "warm": Command("warm", "fill the cache on local disk"),
        "upgrade": Command("upgrade", "move an image to the newest format"),
        "passwd": Command("passwd", "change the passphrase"),
    },
    "about fusefs": {
        "help": Command("help", "describe a command"),
        "completion": Command("completion", "print a shell completion script"),
    },
}
COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}
COMMANDS["umount"] = COMMANDS["unmount"]


class _TopParser(Parser):
    def format_help(self) -> str:
        lines = ["usage: fusefs COMMAND [ARGUMENT...]", "", DESCRIPTION]
        for title, group in GROUPS.items():
            lines += ["", f"{title}:"]
            lines += [f"  {name:<12}{command.summary}" for name, command in group.items()]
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
    for name in [name for name in COMMANDS if name in detailed] or COMMANDS:
        command = COMMANDS[name]
        subparser = subparsers.add_parser(
            name, help=command.summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name in detailed:
            module = importlib.import_module(f"fusefs.cli.{command.module}")
            subparser.description = module.__doc__
            subparser.set_defaults(run=module.run)
            module.add_arguments(subparser)
    return parser
