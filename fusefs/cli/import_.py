"""Copy a folder's contents or a tar file into an image, all of it or none.

Folders merge, and any other entry replaces what has its name. A tar file may be compressed with
gzip, xz, zstd or bzip2.
"""

import argparse
import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from fusefs.cli import places
from fusefs.cli.arguments import add_target, request
from fusefs.cli.commands import UsageError
from fusefs.cli.output import progress_bar, warn
from fusefs.control.failures import naming
from fusefs.storage import Progress
from fusefs.transfer.chunks import read_chunks
from fusefs.transfer.entry import Notes
from fusefs.transfer.folder_reader import read_folder
from fusefs.transfer.tar_writer import write_tar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "source", metavar="SOURCE", help="a folder, a tar file, or - for standard input"
    )
    places.add_path(parser, "the folder of the image to fill, made if missing (default: /)")


def run(arguments: argparse.Namespace) -> None:
    with open_source(arguments) as file:
        import_from(arguments, file)


@contextmanager
def open_source(arguments: argparse.Namespace) -> Iterator[int]:
    file = _open(arguments.source)
    try:
        if places.site_of(arguments.target).is_image(os.fstat(file)):
            problem = "it is the image itself: give a folder or tar file"
            raise OSError(errno.EINVAL, problem, _label_of(arguments.source))
        yield file
    finally:
        os.close(file)


def import_from(arguments: argparse.Namespace, file: int) -> None:
    label, status = _label_of(arguments.source), os.fstat(file)
    site, notes = places.site_of(arguments.target), Notes()
    with ExitStack() as stack:
        # The mount stands still during an import, so the daemon is given only a plain file.
        if site.is_mounted and (not stat.S_ISREG(status.st_mode) or places.lies_in_a_mount(file)):
            file = stack.enter_context(places.spool(_as_tar(file, label, site, notes))).fileno()
        values = {
            **places.path_values(arguments),
            "label": os.fsencode(label),
            "image": site.image,
            "uid": os.geteuid(),
            "gid": os.getegid(),
        }
        result = request(arguments, "import_tree", values, label="importing", files=[file])
    for line in (*notes.lines(), *result["warnings"]):
        warn(os.fsdecode(line))


def _label_of(source: str) -> str:
    return "standard input" if source == places.STREAM else source


def _open(source: str) -> int:
    if source != places.STREAM:
        return os.open(source, os.O_RDONLY | os.O_NOCTTY)
    if os.isatty(0):
        raise UsageError("standard input is a terminal: pipe a tar file in, or name one")
    with naming("standard input"):
        return os.dup(0)


def _as_tar(file: int, label: str, site: places.Site, notes: Notes) -> Iterator[bytes]:
    chunks = read_chunks(file)
    if stat.S_ISDIR(os.fstat(file).st_mode):
        chunks = write_tar(read_folder(file, os.fsencode(label), site.image, notes))
    done_bytes = 0
    with naming(label), progress_bar("reading") as progress:
        for chunk in chunks:
            done_bytes += len(chunk)
            progress(Progress(done_bytes, 0))
            yield chunk
