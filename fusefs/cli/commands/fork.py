"""Images that show all of another image, their origin, and store only their own changes.

fusefs fork create https://example.org/dataset.img mine.img
fusefs mount mine.img data
"""

import argparse
import os
import shlex

from fusefs.cli import attached_forks
from fusefs.cli.arguments import add_passfile, add_target, passphrase_of, run_request
from fusefs.cli.exchanging import wait_of
from fusefs.cli.listing import Group, Listing
from fusefs.cli.output import warn
from fusefs.commands.forks import fill_fork
from fusefs.quoting import printable
from fusefs.sizes import format_size

LISTING = Listing(Group.HISTORY, 20, "create, fill, list or delete images that rest on another")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    summary = "make IMAGE, which shows all of ORIGIN and stores only its own changes"
    create = actions.add_parser("create", help=summary, description=summary)
    create.add_argument("source", metavar="ORIGIN", help="a file, s3://bucket/prefix or a URL")
    create.add_argument("image", metavar="IMAGE", help="the new image")
    create.add_argument(
        "--from", dest="snapshot", metavar="SNAPSHOT", type=os.fsencode, help="fork this snapshot"
    )
    create.add_argument("--name", type=os.fsencode, help="what the origin is to list it as")
    add_passfile(create)
    summary = "copy in the rest of the origin, and detach, so that the image stands alone"
    add_target(actions.add_parser("fill", help=summary, description=summary))
    attached_forks.add_actions(actions)


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        _create(arguments)
    elif arguments.action == "list":
        attached_forks.show(arguments)
    elif arguments.action == "delete":
        attached_forks.delete(arguments)
    else:
        _fill(arguments)


def _create(arguments: argparse.Namespace) -> None:
    from fusefs.control.forking import create_fork

    created = create_fork(
        arguments.source,
        arguments.image,
        name=arguments.name,
        snapshot=arguments.snapshot,
        passphrase=passphrase_of(arguments, arguments.source),
        wait=wait_of(arguments),
    )
    for line in created.warnings:
        warn(line)
    if created.is_attached:
        print(printable(created.name))


def _fill(arguments: argparse.Namespace) -> None:
    from fusefs.commands.attachments import detach_fork
    from fusefs.control import target
    from fusefs.storage import MasterKey
    from fusefs.storage.location import shown

    filled = run_request(arguments, fill_fork(), label="filling")
    origin, name = os.fsdecode(filled["origin"]), filled["attached_as"]
    done = f"copied {format_size(filled['copied_bytes'])}, and it stands alone"
    if name is not None:
        try:
            request = detach_fork(name, filled["identity"])
            target.run(
                origin,
                request,
                passphrase=lambda: MasterKey(filled["master_key"]),
                wait=wait_of(arguments),
            )
        except OSError as error:
            remedy = shlex.join(["fusefs", "fork", "delete", shown(origin), os.fsdecode(name)])
            problem = f"{done}, but is still attached ({error.strerror}): run `{remedy}`"
            raise OSError(error.errno, problem, arguments.target) from None
    print(printable(f"{arguments.target}: {done}"))
