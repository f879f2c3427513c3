"""Arguments that several commands share, and running a request on the TARGET that they name."""

import argparse
import os
from collections.abc import Callable, Sequence
from contextlib import suppress

from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import progress_bar, warn
from fusefs.commands.command import Request
from fusefs.control import target
from fusefs.jobs import Result
from fusefs.passphrase import STANDARD_INPUT, VARIABLE, PassphraseSource, prompt_for
from fusefs.sizes import parse_size

# Arguments with these names complete as paths.
FILE_METAVARS = frozenset({"IMAGE", "TARGET", "FILE", "SOURCE", "DEST", "ORIGIN"})
FOLDER_METAVARS = frozenset({"DIR"})

AddAction = Callable[[str, str], argparse.ArgumentParser]


def add_image(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image", metavar="IMAGE", help="a file, a device, s3://bucket/prefix or https://..."
    )
    add_passfile(parser)


def add_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", metavar="TARGET", help="an image, mounted or not, or its mount point"
    )
    add_passfile(parser)
    add_origin(parser)


def add_origin(parser: argparse.ArgumentParser, dest: str = "given_origin") -> None:
    parser.add_argument(
        "--origin", dest=dest, metavar="ORIGIN", help="for a fork: where its origin is now"
    )


def add_passfile(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--passfile",
        metavar="FILE",
        help=f"read the passphrase from FILE, not {VARIABLE} or a prompt",
    )


def add_repeated(parser: argparse.ArgumentParser, flag: str, metavar: str, help: str) -> None:
    """Its values, as bytes, go into a list that is named in the plural."""
    parser.add_argument(
        flag,
        dest=flag.removeprefix("--") + "s",
        metavar=metavar,
        action="append",
        default=[],
        type=os.fsencode,
        help=f"{help}; may be repeated",
    )


def add_excludes(parser: argparse.ArgumentParser) -> None:
    add_repeated(parser, "--exclude", "PATTERN", "leave out what matches, as in .gitignore")


SOURCE_OPTIONS = (
    *("excludes", "no_unpack", "ignore_zeros", "no_end_mark"),
    *("same_owner", "dereference", "encoding"),
)


def add_source_options(parser: argparse.ArgumentParser) -> None:
    add_excludes(parser)
    for flag, text in (
        ("--no-unpack", "store an archive as one file"),
        ("--ignore-zeros", "read past a tar file's end marker, for concatenated ones"),
        ("--no-end-mark", "accept a tar file that lacks its end marker"),
        ("--same-owner", "keep the owners that a zip file records"),
    ):
        parser.add_argument(flag, action="store_true", help=text)
    parser.add_argument(
        "-L", "--dereference", action="store_true", help="follow a folder's symlinks, as cp -L does"
    )
    parser.add_argument(
        "--encoding",
        metavar="NAME",
        type=_encoding,
        help="the encoding of an archive's names, such as cp932",
    )


def _encoding(name: str) -> str:
    with suppress(LookupError, ValueError):
        if b"a/.".decode(name) == "a/.":
            return name
    raise argparse.ArgumentTypeError(f"'{name}' is no encoding of names: try cp932, gbk or latin-1")


def check_standard_input(arguments: argparse.Namespace, command: str) -> None:
    """It can carry only one thing, and a passphrase would swallow the rest."""
    uses = [
        "--" + name.replace("_", "-")
        for name, value in vars(arguments).items()
        if name.endswith("passfile") and value in STANDARD_INPUT
    ]
    if command == "receive":
        uses.append("the stream")
    elif command in ("import", "mkfs") and arguments.source in STANDARD_INPUT:
        uses.append("SOURCE")
    if len(uses) > 1:
        raise UsageError(
            f"standard input cannot carry both {uses[0]} and {uses[1]}: give {uses[0]} a file, "
            "such as <(COMMAND)"
        )


def passphrase_of(
    arguments: argparse.Namespace, image: str, *, confirm: bool = False
) -> PassphraseSource:
    sources: dict[str, PassphraseSource] = vars(arguments).setdefault("passphrases", {})
    # A command that makes several requests asks once.
    return sources.setdefault(
        image, PassphraseSource(arguments.passfile, confirm=confirm, prompt=prompt_for(image))
    )


def warn_of_unused_passphrases(arguments: argparse.Namespace) -> None:
    """Whoever gives one expects it to protect something."""
    for image, source in vars(arguments).get("passphrases", {}).items():
        if source.is_unused:
            is_encrypted = False
            with suppress(OSError):
                if daemon := target.find_daemon(image):
                    daemon.close()
                    is_encrypted = daemon.encrypted is not False
            if line := source.warning_if_unused(is_encrypted=is_encrypted):
                warn(f"{image}: {line}")


def add_actions(parser: argparse.ArgumentParser) -> AddAction:
    """The result adds one action, given its name and its summary."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    return lambda name, summary: actions.add_parser(name, help=summary, description=summary)


def add_dry_run(parser: argparse.ArgumentParser, help: str = "only print the plan") -> None:
    parser.add_argument("-n", "--dry-run", action="store_true", help=help)


def add_json(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def size(text: str) -> int:
    """An argument's type."""
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def run_request(
    arguments: argparse.Namespace,
    request: Request[Result],
    *,
    label: str | None = None,
    files: Sequence[int] = (),
    write: Callable[[bytes], object] | None = None,
    read: Callable[[int], bytes] | None = None,
) -> Result:
    """Run a request on what `add_target` parsed. With a label, it shows its progress."""
    with progress_bar(label) as progress:
        return target.run(
            arguments.target,
            request,
            passphrase=passphrase_of(arguments, arguments.target),
            files=files,
            progress=progress,
            write=write,
            read=read,
        )
