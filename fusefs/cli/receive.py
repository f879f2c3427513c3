"""Read a stream of `fusefs send` from standard input, and add its snapshot to an image.

It is all or nothing. A missing IMAGE is made, encrypted if the stream is. The main tree moves to
the new snapshot if the image is new, or if the main tree still equals the stream's base.
"""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from itertools import chain

from fusefs.cli.arguments import add_image, passphrase_of
from fusefs.cli.commands import UsageError
from fusefs.cli.output import progress_bar, warn
from fusefs.control import target
from fusefs.control.failures import naming
from fusefs.control.images import open_io
from fusefs.control.new_image import new_image
from fusefs.passphrase import PassphraseSource
from fusefs.storage.location import is_remote
from fusefs.stream import records
from fusefs.stream.draft import missing_base
from fusefs.stream.frames import FrameReader
from fusefs.stream.receiver import check_begin


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    parser.add_argument(
        "--stream-passfile",
        metavar="FILE",
        help="read the stream's passphrase from FILE, if it is not the image's",
    )
    parser.add_argument(
        "--plaintext", action="store_true", help="let an encrypted stream into a plain image"
    )


def run(arguments: argparse.Namespace) -> None:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("a stream is needed on standard input: pipe `fusefs send` into this")
    image = arguments.image
    with naming(image):
        is_missing = _is_missing(image)
    is_shared = arguments.stream_passfile is None
    passphrase = passphrase_of(arguments, image, confirm=is_missing and not is_shared)
    stream_passphrase = passphrase if is_shared else PassphraseSource(arguments.stream_passfile)
    reader = FrameReader(sys.stdin.buffer.read, stream_passphrase)
    keep_secret = reader.encrypted and not arguments.plaintext
    begin, pieces = _peek(iter(reader))
    with naming(image), contextlib.ExitStack() as stack:
        if is_missing:
            if begin.base_uuid != records.NO_BASE:
                raise missing_base()
            if arguments.passfile is not None and not (reader.encrypted or arguments.plaintext):
                raise UsageError("the stream is plain: run `fusefs mkfs --encrypt` for IMAGE first")
            stack.enter_context(
                new_image(image, reader.settings, passphrase if keep_secret else None)
            )
        result = target.run(
            image,
            "receive",
            {"keep_secret": keep_secret},
            passphrase=passphrase,
            progress=stack.enter_context(progress_bar("receiving")),
            read=lambda _: next(pieces, b""),
        )
    for line in result.get("warnings", ()):
        warn(line)
    if not result["moved_main"]:
        name = os.fsdecode(result["name"])
        warn(f"received '{name}', and kept the main tree as it is: `fusefs rollback` moves it")


def _peek(pieces: Iterator[bytes]) -> tuple[records.Begin, Iterator[bytes]]:
    """The first record, and all the pieces still."""
    decoder, seen, first = records.Decoder(), [], None
    while first is None and (piece := next(pieces, b"")):
        seen.append(piece)
        first = next(decoder.feed(piece), None)
    return check_begin(first), chain(seen, pieces)


def _is_missing(image: str) -> bool:
    """An empty file or location counts too, as it does for `mkfs`."""
    if not is_remote(image):
        return not os.path.lexists(image) or (os.path.isfile(image) and not os.path.getsize(image))
    try:
        with contextlib.closing(open_io(image, writable=False)) as io:
            return not io.page_count()
    except FileNotFoundError:
        return True
