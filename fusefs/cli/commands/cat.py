"""Write a file of an image to standard output. /.snapshots/NAME/PATH is a file of a snapshot."""

import argparse

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import standard_output
from fusefs.commands.browse import read_file

LISTING = Listing(Group.TRANSFER, 4, "print a file of an image")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("path", metavar="PATH", help="the file; symlinks resolve within the image")


def run(arguments: argparse.Namespace) -> None:
    output = standard_output()
    run_request(arguments, read_file(*places.request_path(arguments)), write=output.write)
