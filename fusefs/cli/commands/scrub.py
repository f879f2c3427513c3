"""Verify everything as fsck does, even while mounted, and repair blocks that have a good copy.

With --from, blocks with no good copy are repaired from a backup or an old copy of the image. Only
bytes that match this image's own checksums are taken.

    fusefs scrub work.img --from backup.img

Exit status: 0 clean, 1 repaired, 4 damage remains, 8 could not check, 16 bad usage.
"""

import argparse
import os
from contextlib import suppress
from typing import TYPE_CHECKING

from fusefs.cli.arguments.common import add_json, add_target, passphrase_of, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import progress_bar
from fusefs.cli.views.report import print_report
from fusefs.commands.command import Request
from fusefs.commands.mending import scrub_from
from fusefs.commands.scrub import scrub
from fusefs.control import target
from fusefs.jobs import Result, Steps
from fusefs.passphrase import PassphraseSource
from fusefs.storage.errors import PassphraseError

if TYPE_CHECKING:
    from fusefs.fs.check.report import ReportFacts

LISTING = Listing(
    Group.UPKEEP, 5, "verify everything, even while mounted", failure_code=8, usage_code=16
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "--from", dest="source", metavar="IMAGE", help="repair lost data from this image or mount"
    )
    parser.add_argument(
        "--from-passfile",
        metavar="FILE",
        help="read that image's passphrase from FILE, if it is not TARGET's",
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.source is not None:
        report = _scrub_from(arguments)
    elif arguments.from_passfile is not None:
        raise UsageError("--from-passfile is for the image that --from names: add that")
    else:
        report = run_request(arguments, scrub(), label="scrubbing")
    return print_report(arguments.target, report, as_json=arguments.json)


def _scrub_from(arguments: argparse.Namespace) -> "ReportFacts":
    with suppress(FileNotFoundError):
        if arguments.source == arguments.target or os.path.samefile(
            arguments.source, arguments.target
        ):
            raise UsageError("an image cannot repair itself: give --from a replica or an old copy")
    own_passphrase = passphrase_of(arguments, arguments.target)
    passphrase = (
        passphrase_of(arguments, arguments.source)
        if arguments.from_passfile is None
        else PassphraseSource(arguments.from_passfile)
    )

    def damaged(request: Request[Result]) -> Steps[Result]:
        return target.steps(arguments.target, request, own_passphrase)

    def source(request: Request[Result]) -> Steps[Result]:
        try:
            return (yield from target.steps(arguments.source, request, passphrase))
        except PassphraseError as error:
            if arguments.from_passfile is None:
                error.strerror = f"{error.strerror}, or give its own with --from-passfile FILE"
            raise

    with progress_bar("scrubbing") as progress:
        report = scrub_from(damaged, source, progress)
    if arguments.from_passfile is None:  # It is enough that one of the two needed it.
        del arguments.passphrases[arguments.source if passphrase.is_unused else arguments.target]
    return report
