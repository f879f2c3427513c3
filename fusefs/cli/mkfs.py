"""Make an image. It starts small and grows as it fills."""

import argparse

from fusefs.cli.arguments import add_image, passphrase_of, size
from fusefs.cli.commands import UsageError
from fusefs.control.failures import naming
from fusefs.control.images import make_image
from fusefs.storage import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_image(parser)
    parser.add_argument(
        "--size", metavar="MAX", type=size, help="cap the image's size, as in 64M, 10GiB or 1.5t"
    )
    parser.add_argument(
        "--compress", choices=("zstd", "none"), default="zstd", help="the default is zstd"
    )
    parser.add_argument("--dedup", action="store_true", help="store equal blocks once")
    parser.add_argument("--encrypt", action="store_true", help="encrypt under a passphrase")
    parser.add_argument("--force", action="store_true", help="erase whatever IMAGE holds")


def run(arguments: argparse.Namespace) -> None:
    if arguments.passfile is not None and not arguments.encrypt:
        raise UsageError("--passfile alone would not encrypt the image: add --encrypt")
    source = passphrase_of(arguments, arguments.image, confirm=True)
    with naming(arguments.image):
        make_image(
            arguments.image,
            Settings(compress=arguments.compress == "zstd", dedup=arguments.dedup),
            passphrase=source if arguments.encrypt else None,
            max_bytes=arguments.size,
            force=arguments.force,
        )
