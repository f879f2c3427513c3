"""Read and verify a whole unmounted image, file data included. It repairs only if told to.

-y gives up the data that it cannot read. If you have a backup, first run
`fusefs scrub IMAGE --from BACKUP`, which loses nothing.

Exit status: 0 clean, 1 repaired, 4 damage remains, 8 could not check, 16 bad usage.
"""

import argparse

from fusefs.cli.arguments.common import add_image, add_json, add_origin, passphrase_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import progress_bar
from fusefs.cli.views.report import print_report
from fusefs.failures import naming
from fusefs.jobs import finish

LISTING = Listing(
    Group.UPKEEP, 4, "check or repair an unmounted image", failure_code=8, usage_code=16
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    add_origin(parser)
    modes = parser.add_mutually_exclusive_group()
    for flags, mode, text in (
        (["-n"], "CHECK", "change nothing (the default)"),
        (["-p", "-a"], "PREEN", "make only the repairs that lose nothing"),
        (["-y", "--repair"], "REPAIR", "repair everything, and list what was lost"),
    ):
        modes.add_argument(*flags, dest="mode", action="store_const", const=mode, help=text)
    parser.add_argument("-f", action="store_true", help="ignored: every check is a full one")
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    from fusefs.control.images.opening import open_io
    from fusefs.fs.check import Mode, fsck

    steps = fsck(
        lambda writable: open_io(arguments.image, writable=writable, alone=True),
        passphrase_of(arguments, arguments.image),
        Mode[arguments.mode or "CHECK"],
    )
    with naming(arguments.image), progress_bar("checking") as show:
        report = finish(steps, show).to_json()
    return print_report(arguments.image, report, as_json=arguments.json)
