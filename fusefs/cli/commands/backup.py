"""Bring the image DEST up to date with the image SOURCE: its files, snapshots and branches.

It sends only what DEST lacks, and exits with 0 only when all of it is durable there. A missing DEST
is made, encrypted if SOURCE is. Nothing that only DEST has is deleted or overwritten: each run that
finds a change leaves a snapshot there. After an interruption, run it again.

    fusefs backup work.img /media/disk/work.img --verify
    fusefs backup work.img host:backups/work.img
"""

import argparse
import shlex
import sys
from contextlib import ExitStack

from fusefs.cli.arguments.common import add_origin, add_passfile, passphrase_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import counted, progress_bar, standard_output, warn
from fusefs.control.backup.backing_up import Backup
from fusefs.control.backup.destination import Destination, LocalDestination
from fusefs.control.backup.remote import RemoteDestination, serve, split_host
from fusefs.passphrase import PassphraseSource
from fusefs.quoting import printable

LISTING = Listing(Group.TRANSFER, 5, "make or update a backup of an image, locally or over ssh")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="an image, or its mount point")
    parser.add_argument("destination", metavar="DEST", help="an image, or HOST:PATH")
    parser.add_argument(
        "--verify", action="store_true", help="read all of the copy back, and compare"
    )
    parser.add_argument("--rsh", metavar="COMMAND", help="the remote shell, such as 'ssh -p 2222'")
    parser.add_argument(
        "--remote-fusefs", metavar="COMMAND", help="how to run fusefs on HOST, if not on its PATH"
    )
    add_passfile(parser)
    add_origin(parser)
    secrecy = parser.add_mutually_exclusive_group()
    secrecy.add_argument(
        "--dest-passfile", metavar="FILE", help="encrypt DEST under a passphrase of its own"
    )
    secrecy.add_argument(
        "--plaintext", action="store_true", help="allow an unencrypted DEST for an encrypted SOURCE"
    )
    parser.add_argument("--serve", nargs=0, action=_Serve, help=argparse.SUPPRESS)


class _Serve(argparse.Action):
    """What ssh runs. Like --help, it needs no other argument."""

    def __call__(self, *_: object, **__: object) -> None:
        sys.exit(not serve(sys.stdin.buffer, standard_output()))


def run(arguments: argparse.Namespace) -> None:
    source, label = arguments.source, arguments.destination
    remote = split_host(label)
    if not remote and (arguments.rsh or arguments.remote_fusefs):
        raise UsageError("--rsh and --remote-fusefs are for a DEST that is written HOST:PATH")
    with ExitStack() as stack:
        progress = stack.enter_context(progress_bar("backing up"))
        backup = Backup(source, passphrase_of(arguments, source), progress)
        has_own = arguments.dest_passfile is not None
        passphrase = (
            backup.checked_passphrase
            if backup.is_encrypted and not has_own
            else PassphraseSource(
                arguments.dest_passfile if has_own else arguments.passfile,
                flag="--dest-passfile",
                prompt=f"Passphrase for {printable(label)}",
            )
        )
        destination: Destination = LocalDestination(label, passphrase, progress)
        if remote:
            words = _words(arguments.rsh or "ssh"), remote[0], arguments.remote_fusefs or "fusefs"
            destination = stack.enter_context(RemoteDestination(*words, remote[1], passphrase))
        else:
            backup.check_outside(label)
        encrypts = has_own or (backup.is_encrypted and not arguments.plaintext)
        outcome = backup.run(destination, label, encrypts=encrypts, verify=arguments.verify)
    for line in outcome.warnings:
        warn(line)
    # From cron, any output is mail. A new image may mean that the backup's disk is not mounted.
    if outcome.is_new or (sys.stdout and sys.stdout.isatty()):
        facts = [f"{counted(len(outcome.snapshots), 'snapshot')} sent"]
        facts += ["to a new image"] * outcome.is_new + ["and verified"] * arguments.verify
        if outcome.warnings:
            facts.append(f"({counted(len(outcome.warnings), 'warning')} above)")
        print(f"{printable(label)} is up to date:", *facts)


def _words(command: str) -> list[str]:
    try:
        words = shlex.split(command)
    except ValueError:
        words = []
    if not words:
        raise UsageError("--rsh needs a command, with its quotes closed, such as 'ssh -p 2222'")
    return words
