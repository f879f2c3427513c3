"""Write a snapshot to standard output, as a stream for `fusefs receive`.

With --since, the stream holds only the changes, and its receiver must have that snapshot. The
stream of an encrypted image is encrypted under the image's passphrase.

    fusefs send work.img tuesday --since monday | ssh host fusefs receive backup.img
"""

import argparse
import os
from typing import IO

from fusefs.cli.arguments import add_target, passphrase_of
from fusefs.cli.commands import UsageError
from fusefs.cli.output import progress_bar, standard_output
from fusefs.control import target
from fusefs.passphrase import PassphraseSource
from fusefs.storage.errors import ImageError
from fusefs.storage.sealing import decode_header
from fusefs.stream.frames import FrameWriter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument("snapshot", metavar="SNAPSHOT", type=os.fsencode)
    parser.add_argument(
        "--since", metavar="SNAPSHOT", type=os.fsencode, help="send the changes since this one"
    )
    parser.add_argument(
        "--plaintext", action="store_true", help="do not encrypt the stream of an encrypted image"
    )


def run(arguments: argparse.Namespace) -> None:
    output = standard_output()
    if output.isatty():
        raise UsageError("a stream is not text: redirect standard output to a file or a pipe")
    passphrase = passphrase_of(arguments, arguments.target)
    with progress_bar("sending") as progress:
        target.run(
            arguments.target,
            "send",
            {"snapshot": arguments.snapshot, "since": arguments.since},
            passphrase=passphrase,
            progress=progress,
            write=_Output(output, passphrase, arguments.plaintext).write,
        )


class _Output:
    def __init__(self, file: IO[bytes], passphrase: PassphraseSource, plaintext: bool) -> None:
        self._file = file
        self._passphrase = passphrase
        self._plaintext = plaintext
        self._frames: FrameWriter | None = None

    def write(self, data: bytes) -> None:
        if self._frames:
            self._frames.write(data)
            return
        header = decode_header(data)
        if header is None:
            raise ImageError("another version of fusefs mounted the image: mount it again")
        secret = None
        if header.encrypted and not self._plaintext:
            # A mount asks for no passphrase, and a mistyped one would lock the stream for good.
            header.unlock(self._passphrase)
            secret = self._passphrase()
        self._frames = FrameWriter(self._put, header.settings, secret)

    def _put(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
