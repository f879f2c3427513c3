"""Write a snapshot to standard output, as a stream for `fusefs receive`.

With --all, the stream holds every snapshot, every branch and the present state. With --since, it
holds only the changes, and its receiver must have that snapshot. The stream of an encrypted image
is encrypted under the image's passphrase.

    fusefs send work.img tue --since mon | ssh host fusefs receive backup.img
    fusefs send work.img --all | fusefs receive copy.img
"""

import argparse
import errno
import os
from typing import IO

from fusefs.cli.arguments.common import add_target, passphrase_of, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import standard_output
from fusefs.commands.stream import send, send_all, send_history
from fusefs.passphrase import PassphraseSource
from fusefs.storage.errors import ImageError
from fusefs.storage.sealing import decode_sender
from fusefs.stream.frames import FrameWriter

LISTING = Listing(Group.TRANSFER, 6, "write a snapshot, or its changes, as a stream")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("snapshot", metavar="SNAPSHOT", nargs="?", type=os.fsencode)
    parser.add_argument(
        "--all", action="store_true", help="send every snapshot and branch, and the present state"
    )
    parser.add_argument(
        "--since", metavar="SNAPSHOT", type=os.fsencode, help="send the changes since this one"
    )
    parser.add_argument(
        "--plaintext", action="store_true", help="do not encrypt the stream of an encrypted image"
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.all == (arguments.snapshot is not None):
        raise UsageError("give either a SNAPSHOT to send, or --all for everything")
    output = standard_output()
    if output.isatty():
        raise UsageError("a stream is not text: redirect standard output to a file or a pipe")
    passphrase = passphrase_of(arguments, arguments.target)
    since = arguments.since
    request = send_history(since) if arguments.all else send(arguments.snapshot, since)
    sink = _Output(output, passphrase, arguments)
    try:
        run_request(arguments, request, label="sending", write=sink.write)
    except OSError as error:
        if error.errno != errno.ENOSYS or sink.has_bases is not None:
            raise
        sink.has_bases = False  # An older daemon.
        run_request(arguments, send_all(since), label="sending", write=sink.write)


class _Output:
    def __init__(
        self, file: IO[bytes], passphrase: PassphraseSource, arguments: argparse.Namespace
    ) -> None:
        self.has_bases = None if arguments.all else False
        self._file = file
        self._passphrase = passphrase
        self._plaintext, self._is_history = arguments.plaintext, arguments.all
        self._frames: FrameWriter | None = None

    def write(self, data: bytes) -> None:
        if self._frames:
            self._frames.write(data)
            return
        if self.has_bases is None:
            self.has_bases = any(data)
            return
        if not (sender := decode_sender(data)):
            raise ImageError("another version of fusefs mounted the image: mount it again")
        (header, settings), secret = sender, None
        if header.encrypted and not self._plaintext:
            # A mount asks for no passphrase, and a mistyped one would lock the stream for good.
            header.unlock(self._passphrase)
            secret = self._passphrase()
        self._frames = FrameWriter(
            self._put, settings, secret, is_history=self._is_history, has_bases=self.has_bases
        )

    def _put(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
