"""PATH arguments: paths in a mount, which need not exist any more, or in the image of --image."""

import argparse
import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fusefs.cli.arguments.common import add_origin, add_passfile
from fusefs.control.target import refuse_covered
from fusefs.host import mount_table
from fusefs.host.paths import nearest


def add_image_option(parser: argparse.ArgumentParser, what: str = "PATH is a path") -> None:
    parser.add_argument(
        "--image",
        dest="target",
        metavar="IMAGE",
        help=f"{what} inside this image, which need not be mounted",
    )
    add_passfile(parser)
    add_origin(parser)


@contextmanager
def located(arguments: argparse.Namespace, paths: Sequence[str]) -> Iterator[list[bytes]]:
    """The paths as a request takes them. It sets `arguments.target` and `from_mount_point`.

    An error about one of them names it as the user did.
    """
    if not all(paths):
        raise OSError(errno.ENOENT, "a path is empty: give . for this folder")
    arguments.from_mount_point = arguments.target is None
    inner = list(paths)
    if arguments.from_mount_point:
        found = [_locate(path) for path in paths]
        for path, (entry, _) in zip(paths, found, strict=True):
            if entry.device != found[0][0].device:
                raise OSError(
                    errno.EXDEV, "it lies in another mount: give it to a separate command", path
                )
        arguments.target, inner = found[0][0].path, [path for _, path in found]
    try:
        yield [os.fsencode(path) for path in inner]
    except OSError as error:
        if isinstance(error.filename, str | bytes):
            given = dict(zip(inner, paths, strict=True))
            error.filename = given.get(os.fsdecode(error.filename), error.filename)
        raise


def _locate(path: str) -> tuple[mount_table.MountEntry, str]:
    """A symlink at the end is not followed, unless a slash comes after it."""
    folder, name = os.path.split(path)
    refuse_covered(nearest(folder, os.path.isdir)[0])
    real_path = os.path.normpath(os.path.join(os.path.realpath(folder), name))
    entry = mount_table.containing(real_path)
    if entry is None:
        raise OSError(errno.EINVAL, "not in a fusefs mount: check the path, or add --image", path)
    return entry, entry.inner_path(real_path)
