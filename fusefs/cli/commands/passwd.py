"""Change the passphrase of an unmounted image. Only its header is rewritten."""

import argparse
import contextlib

from fusefs.cli.arguments.common import add_image
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.control.images.opening import open_io
from fusefs.failures import naming
from fusefs.passphrase import NEW_VARIABLE, PassphraseSource
from fusefs.storage.sealing import change_passphrase

LISTING = Listing(Group.UPKEEP, 10, "change the passphrase")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    parser.add_argument(
        "--new-passfile",
        metavar="FILE",
        help=f"read the new passphrase from FILE, rather than from {NEW_VARIABLE} or a prompt",
    )


def run(arguments: argparse.Namespace) -> None:
    old = PassphraseSource(arguments.passfile, prompt="Current passphrase")
    new = PassphraseSource(
        arguments.new_passfile,
        confirm=True,
        variable=NEW_VARIABLE,
        flag="--new-passfile",
        prompt="New passphrase",
    )
    with naming(arguments.image), contextlib.closing(open_io(arguments.image, writable=True)) as io:
        change_passphrase(io, old, new)
