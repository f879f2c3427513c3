"""Manage forks. A fork is an image that shows all of another image, called its origin, and stores
only its own changes.

`fusefs push` and `fusefs pull` exchange changes with the origin.

    fusefs fork create https://example.org/dataset.img mine.img
    fusefs mount mine.img data
"""

import argparse
import os
import shlex

from fusefs import origins
from fusefs.cli.arguments.common import (
    add_actions,
    add_json,
    add_passfile,
    add_target,
    passphrase_of,
    run_request,
)
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import print_json, warn
from fusefs.cli.views import attached_forks
from fusefs.cli.views.exchanging import wait_of
from fusefs.commands.forks import fill_fork, list_changed
from fusefs.quoting import printable, quote_path
from fusefs.sizes import format_size

LISTING = Listing(Group.FORKS, 1, "manage images that store only their changes to another")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_action = add_actions(parser)
    summary = "make IMAGE, which shows all of ORIGIN and stores only its own changes"
    create = add_action("create", summary)
    create.add_argument("source", metavar="ORIGIN", help="a file, s3://bucket/prefix or a URL")
    create.add_argument("image", metavar="IMAGE", help="the new image")
    create.add_argument(
        "--from", dest="snapshot", metavar="SNAPSHOT", type=os.fsencode, help="fork this snapshot"
    )
    create.add_argument("--name", type=os.fsencode, help="the fork's name in `fork list`")
    add_passfile(create)
    summary = "copy in all that the fork needs, so that it no longer depends on its origin"
    add_target(add_action("fill", summary))
    summary = "list the files that were made or changed in the fork, even if its origin is lost"
    changes = add_action("changes", summary)
    add_target(changes)
    add_json(changes)
    attached_forks.add_options(add_action)


def run(arguments: argparse.Namespace) -> None:
    if arguments.action == "create":
        _create(arguments)
    elif arguments.action == "list":
        attached_forks.show(arguments)
    elif arguments.action == "delete":
        attached_forks.delete(arguments)
    elif arguments.action == "changes":
        _list_changes(arguments)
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
    origins.note_place(created.uuid, origins.absolute(arguments.image))
    for line in created.warnings:
        warn(line)
    if created.is_attached:
        print(printable(created.name))


def _list_changes(arguments: argparse.Namespace) -> None:
    paths = run_request(arguments, list_changed())
    if arguments.json:
        print_json([{"path": path} for path in paths])
    else:
        for path in paths:
            print(quote_path(path))


def _fill(arguments: argparse.Namespace) -> None:
    from fusefs.control.forking import detach_filled
    from fusefs.storage.location import shown

    filled = run_request(arguments, fill_fork(), label="filling")
    origin, name = os.fsdecode(filled["origin"]), filled["attached_as"]
    done = f"copied {format_size(filled['copied_bytes'])}, and it stands alone"
    if name is not None:
        remedy = shlex.join(["fusefs", "fork", "delete", shown(origin), os.fsdecode(name)])
        passphrase = passphrase_of(arguments, arguments.target)
        try:
            if other := detach_filled(filled, name, passphrase, wait_of(arguments)):
                warn(printable(f"it stays attached for {other}: to end that, run `{remedy}`"))
            else:
                warn("it is detached, so any copy of the fork's file has lost its origin")
        except OSError as error:
            problem = f"{done}, but is still attached ({error.strerror}): run `{remedy}`"
            raise OSError(error.errno, problem, arguments.target) from None
    print(printable(f"{arguments.target}: {done}"))
