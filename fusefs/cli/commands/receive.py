"""Read a stream of `fusefs send` from standard input, and add its snapshots to an image.

A missing IMAGE is made, encrypted if the stream is. Each snapshot arrives whole or not at all. The
image's own files then change to match it, unless that would discard a change that was made there.
"""

import argparse
import contextlib
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from fusefs.cli.arguments.common import add_image, add_origin, passphrase_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import progress_bar, warn
from fusefs.commands.command import Request
from fusefs.commands.retention import change_settings
from fusefs.commands.stream import receive, receive_all
from fusefs.control import target
from fusefs.control.images.new_image import new_image
from fusefs.control.images.opening import holds_nothing
from fusefs.failures import naming
from fusefs.jobs import Result, finish
from fusefs.passphrase import PassphraseSource
from fusefs.stream import records
from fusefs.stream.errors import missing_base
from fusefs.stream.frames import FrameReader
from fusefs.stream.history_receiver import settings_of
from fusefs.stream.receiver import check_begin

LISTING = Listing(Group.TRANSFER, 7, "add the snapshot in a stream to an image")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    add_origin(parser)
    parser.add_argument(
        "--stream-passfile",
        metavar="FILE",
        help="read the stream's passphrase from FILE, if it is not the image's",
    )
    secrecy = parser.add_mutually_exclusive_group()
    secrecy.add_argument(
        "--encrypt",
        action="store_true",
        help="make a new, encrypted IMAGE from any stream",
    )
    secrecy.add_argument(
        "--plaintext",
        action="store_true",
        help="allow an unencrypted IMAGE for an encrypted stream",
    )


def run(arguments: argparse.Namespace) -> None:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("a stream is needed on standard input: pipe `fusefs send` into this")
    image = arguments.image
    with naming(image):
        is_missing = holds_nothing(image)
    if arguments.encrypt and not is_missing:
        raise UsageError("--encrypt makes a new image, and IMAGE exists: name another, or drop it")
    is_shared = arguments.stream_passfile is None
    is_chosen_now = is_missing and (arguments.encrypt or not is_shared)
    passphrase = passphrase_of(arguments, image, confirm=is_chosen_now)
    stream_passphrase = passphrase if is_shared else PassphraseSource(arguments.stream_passfile)
    reader = FrameReader(sys.stdin.buffer.read, stream_passphrase)
    keep_secret = arguments.encrypt or (reader.encrypted and not arguments.plaintext)
    opening, pieces = _peek(reader)
    with naming(image), contextlib.ExitStack() as stack:
        if is_missing:
            if (
                opening.since_uuid if isinstance(opening, records.History) else opening.base_uuid
            ) != records.NO_BASE:
                raise missing_base()
            if arguments.passfile is not None and not (keep_secret or arguments.plaintext):
                raise UsageError("the stream is plain: add --encrypt to encrypt the new image")
            stack.enter_context(
                new_image(image, reader.settings, passphrase if keep_secret else None)
            )
        progress = stack.enter_context(progress_bar("receiving"))

        def ask(request: Request[Result], write: Callable[[bytes], None] | None = None) -> Result:
            steps = target.steps(image, request, passphrase)
            return finish(steps, progress, write=write, read=lambda _: next(pieces, b""))

        if isinstance(opening, records.History):
            if is_missing:
                ask(change_settings(settings_of(opening)))
            for line in _receive_all(partial(ask, receive_all(keep_secret))):
                warn(line)
            return
        result = ask(receive(keep_secret))
    for line in result.get("warnings", ()):
        warn(line)
    if not result["moved_main"]:
        name = os.fsdecode(result["name"])
        warn(f"received '{name}', and kept the main tree as it is: `fusefs rollback` moves it")


def _receive_all(ask: Callable[[Callable[[bytes], None]], list[str]]) -> list[str]:
    kept: list[bytes] = []
    try:
        return ask(kept.append)
    except (OSError, KeyboardInterrupt) as error:
        if kept:
            name = os.fsdecode(kept[-1])
            since = f"--since{'=' if name.startswith('-') else ' '}{shlex.quote(name)}"
            way_on = (
                f"the snapshots up to '{name}' are kept: go on with `fusefs send --all {since}`"
            )
            if isinstance(error, KeyboardInterrupt):
                warn(way_on)
            else:
                cause = (error.strerror or str(error)).removesuffix(", and send it again")
                error.strerror = f"{cause}; {way_on}"
        raise


def _peek(reader: FrameReader) -> tuple[records.Begin | records.History, Iterator[bytes]]:
    """The first record, and all the pieces still."""
    pieces, decoder, seen, first = iter(reader), records.Decoder(), [], None
    while first is None and (piece := next(pieces, b"")):
        seen.append(piece)
        first = next(decoder.feed(piece), None)
    if reader.is_history and isinstance(first, records.History):
        return first, chain(seen, pieces)
    return check_begin(first), chain(seen, pieces)
