"""Make an image. It starts small and grows as it fills."""

import argparse
import errno
import os

from fusefs.cli.arguments import add_image, add_source_options, passphrase_of, size
from fusefs.cli.listing import Group, Listing
from fusefs.cli.parser import UsageError
from fusefs.control.images import make_image
from fusefs.failures import naming
from fusefs.fs.records.settings import parse_level
from fusefs.storage import Settings, Storing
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
        "--copies", type=int, choices=(1, 2), default=1, help="2 stores file data twice, far apart"
    )
    parser.add_argument("--encrypt", action="store_true", help="encrypt under a passphrase")
    parser.add_argument("--force", action="store_true", help="erase whatever IMAGE holds")


def _level(text: str) -> int:
    try:
        return parse_level(text)
    except OSError as error:
        raise argparse.ArgumentTypeError(error.strerror) from None


def run(arguments: argparse.Namespace) -> None:
    if arguments.passfile is not None and not arguments.encrypt:
        raise UsageError("--passfile alone would not encrypt the image: add --encrypt")
    source = passphrase_of(arguments, arguments.image, confirm=True)
    image, passphrase = arguments.image, source if arguments.encrypt else None
    settings = Settings().with_storing(
        Storing(arguments.compress, arguments.dedup, arguments.copies)
    )
    options = {"max_bytes": arguments.size, "force": arguments.force}
    if arguments.source is None:
        if arguments.excludes or arguments.no_unpack or arguments.ignore_zeros:
            raise UsageError("there is nothing to import: add --from SOURCE")
        with naming(image):
            make_image(image, settings, passphrase=passphrase, **options)
        return
    from fusefs.cli.commands.import_ import import_from, open_source
    from fusefs.control.new_image import new_image

    if not is_remote(image) and os.path.isdir(image):
        raise OSError(errno.EISDIR, "this is a folder: give IMAGE, then --from the folder", image)
    arguments.target, arguments.path = image, "/"
    # A source that cannot be opened must erase nothing.
    with (
        open_source(arguments) as file,
        naming(image),
        new_image(image, settings, passphrase, **options),
    ):
        import_from(arguments, file)
