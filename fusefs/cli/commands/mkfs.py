"""Make an image: a file that holds a file system. It starts small and grows as it fills."""

import argparse
import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from copy import copy

from fusefs.cli.arguments.common import (
    SOURCE_OPTIONS,
    add_image,
    add_source_options,
    passphrase_of,
    size,
)
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import warn
from fusefs.control.images.opening import make_image
from fusefs.failures import naming
from fusefs.fs.records.settings import parse_level
from fusefs.host.mount_table import is_within
from fusefs.passphrase import PassphraseSource
from fusefs.storage import Settings, Storing
from fusefs.storage.limits import MAX_GUESTS
from fusefs.storage.location import is_remote

LISTING = Listing(Group.MOUNT, 1, "make an image")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    parser.add_argument(
        "--from",
        dest="source",
        metavar="SOURCE",
        help="fill it from a folder, an archive, a file, or - for standard input",
    )
    add_source_options(parser)
    parser.add_argument(
        "--size", metavar="MAX", type=size, help="cap the image's size, as in 64M, 10GiB or 1.5t"
    )
    parser.add_argument(
        "--compress",
        metavar="HOW",
        type=_level,
        default=1,
        help="none, zstd (the default), or zstd:1 to zstd:22",
    )
    parser.add_argument("--dedup", action="store_true", help="store equal blocks once")
    parser.add_argument(
        "--copies", type=int, choices=(1, 2), default=1, help="store file data once or twice"
    )
    parser.add_argument(
        "--max-forks", metavar="N", type=_cap, help="the most attached forks (default: 4096)"
    )
    parser.add_argument("--encrypt", action="store_true", help="encrypt under a passphrase")
    parser.add_argument("--force", action="store_true", help="replace whatever IMAGE holds")


def _level(text: str) -> int:
    try:
        return parse_level(text)
    except OSError as error:
        raise argparse.ArgumentTypeError(error.strerror) from None


def _cap(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,9}", text) and int(text) <= MAX_GUESTS):
        raise argparse.ArgumentTypeError(f"give a whole number, from 0 to {MAX_GUESTS}")
    return int(text)


def run(arguments: argparse.Namespace) -> None:
    if arguments.passfile is not None and not arguments.encrypt:
        raise UsageError("--passfile alone would not encrypt the image: add --encrypt")
    source = passphrase_of(arguments, arguments.image, confirm=True)
    image, passphrase = arguments.image, source if arguments.encrypt else None
    settings = Settings(guest_cap=arguments.max_forks).with_storing(
        Storing(arguments.compress, arguments.dedup, arguments.copies)
    )
    if arguments.source is None and any(getattr(arguments, name) for name in SOURCE_OPTIONS):
        raise UsageError("there is nothing to import: add --from SOURCE")
    with ExitStack() as stack:
        maker = _Maker(arguments, settings, passphrase, stack)
        with naming(image):
            if arguments.force:
                from fusefs.control.images.remaking import check_no_forks, remake

                warnings = check_no_forks(image, passphrase)
                remake(image, arguments.size, maker.build)
                for line in warnings:
                    warn(line)
            else:
                maker.build(image, arguments.size, False)


class _Maker:
    def __init__(
        self,
        arguments: argparse.Namespace,
        settings: Settings,
        passphrase: PassphraseSource | None,
        stack: ExitStack,
    ) -> None:
        self._arguments = arguments
        self._settings = settings
        self._passphrase = passphrase
        self._stack = stack
        if arguments.source is not None:
            from fusefs.cli.commands.import_ import open_source

            image = arguments.image
            if not is_remote(image) and os.path.isdir(image):
                problem = "this is a folder: give IMAGE, then --from the folder"
                raise OSError(errno.EISDIR, problem, image)
            arguments.target, arguments.path = image, "/"
            self._file = stack.enter_context(open_source(arguments))

    def build(self, location: str, max_bytes: int | None, is_rehearsal: bool) -> None:
        given = self._arguments
        options = {"max_bytes": max_bytes, "force": given.force}
        if given.source is None:
            make_image(location, self._settings, passphrase=self._passphrase, **options)
            return
        from fusefs.cli.commands.import_ import import_from
        from fusefs.control.images.new_image import new_image

        arguments = copy(given)
        arguments.target = location
        arguments.passphrases = {location: given.passphrases[given.image]}
        if location != given.image:
            arguments.excludes = [*given.excludes, *self._old_image_pattern()]
        with (
            self._rewinding() if is_rehearsal else nullcontext(),
            new_image(location, self._settings, self._passphrase, **options),
        ):
            import_from(arguments, self._file)

    def _old_image_pattern(self) -> list[bytes]:
        """It may lie in the source, and is no more a part of that than the new one is."""
        image, source = map(os.path.realpath, (self._arguments.image, self._arguments.source))
        is_folder = stat.S_ISDIR(os.fstat(self._file).st_mode)
        if is_remote(self._arguments.image) or not (is_folder and is_within(image, source)):
            return []
        inner = os.fsencode(os.path.relpath(image, source))
        return [b"/" + re.sub(rb"[]\[*?\\ ]", rb"\\\g<0>", inner)]

    @contextmanager
    def _rewinding(self) -> Iterator[None]:
        from fusefs.transfer.chunks import read_chunks
        from fusefs.transfer.spooling import spool

        mode = os.fstat(self._file).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            self._file = self._stack.enter_context(spool(read_chunks(self._file))).fileno()
        start = os.lseek(self._file, 0, os.SEEK_CUR)
        yield
        os.lseek(self._file, start, os.SEEK_SET)
