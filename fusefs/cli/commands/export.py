"""Copy a folder's contents, or one file, out of an image.

DEST is a tar file if it ends in .tar, .tar.gz, .tgz, .tar.xz, .txz, .tar.zst, .tzst, .tar.bz2 or
.tbz2, or is - or a pipe. The name of any other archive, such as .zip, is refused. Otherwise, or if
it ends in /, it is a folder, made if missing.
"""

import argparse
import errno
import os
import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import chain

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_target, passphrase_of
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import progress_bar, standard_output, warn
from fusefs.commands.transfer import Exported, export_tree
from fusefs.control import target
from fusefs.failures import naming
from fusefs.host.paths import nearest
from fusefs.jobs import Job, outputs
from fusefs.transfer import spooling
from fusefs.transfer.archive_file import check_free, save_archive
from fusefs.transfer.archive_names import is_archive, method_of
from fusefs.transfer.chunks import read_chunks
from fusefs.transfer.compression import compress
from fusefs.transfer.folder_writer import write_folder
from fusefs.transfer.notes import Notes
from fusefs.transfer.tar_reader import read_tar

LISTING = Listing(Group.TRANSFER, 2, "copy a tree out, to a folder or tar file")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "destination", metavar="DEST", help="a folder, a tar file, or - for standard output"
    )
    places.add_path(parser, "what to copy (default: /)")
    parser.add_argument(
        "--snapshot", metavar="NAME", type=os.fsencode, help="copy from this snapshot"
    )
    parser.add_argument("--force", action="store_true", help="replace what is in the way")


def run(arguments: argparse.Namespace) -> None:
    destination: str = arguments.destination
    with ExitStack() as stack:
        export = _Export(arguments, stack)
        if destination == places.STREAM:
            export.to_standard_output()
        elif _is_stream(destination):
            export.to_stream(destination, method_of(destination))
        elif is_archive(destination):
            export.to_tar_file(destination, method_of(destination))
        else:
            export.to_folder(destination)
    for line in (*export.result["warnings"], *export.notes.lines()):
        warn(os.fsdecode(line))
    if export.result["changed"]:
        raise OSError(
            errno.EAGAIN, "files changed meanwhile, so their copies may be torn: export a snapshot"
        )


class _Export:
    def __init__(self, arguments: argparse.Namespace, stack: ExitStack) -> None:
        self.notes = Notes()
        self.result: Exported  # Once the request has ended.
        self._arguments = arguments
        self._stack = stack
        self._site = places.site_of(arguments.target)

    def to_standard_output(self) -> None:
        output = standard_output()
        if output.isatty():
            raise UsageError("standard output is a terminal: redirect it, or name a tar file")
        self._check_not_the_image(os.fstat(output.fileno()), "standard output")
        output.writelines(self._tar(output.fileno()))

    def to_stream(self, path: str, method: str | None) -> None:
        with naming(path), open(path, "wb") as output:
            output.writelines(compress(self._tar(output.fileno()), method))

    def to_tar_file(self, path: str, method: str | None) -> None:
        force = self._arguments.force
        if os.path.exists(path):
            self._check_not_the_image(os.stat(path), path)
        check_free(path, force=force)
        chunks = self._tar(os.path.dirname(path) or ".")
        save_archive(compress(chunks, method), path, self.notes, force=force)

    def to_folder(self, path: str) -> None:
        force = self._arguments.force
        if os.path.lexists(path) and not os.path.isdir(path):
            raise OSError(errno.ENOTDIR, "it is not a folder: give one, or a name.tar", path)
        real_path = os.path.realpath(path)  # "missing/.." is a folder that exists.
        is_new = not os.path.isdir(real_path)
        names = [] if is_new or force else os.listdir(real_path)
        chunks = self._tar(nearest(real_path, os.path.isdir)[0], names)
        os.makedirs(path, exist_ok=True)
        top = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._stack.callback(os.close, top)
        label = os.fsencode(path)
        entries = read_tar(chunks)
        write_folder(entries, top, label, self._site.image, self.notes, force=force, is_new=is_new)

    def _check_not_the_image(self, status: os.stat_result, path: str) -> None:
        if self._site.is_image(status):
            raise OSError(errno.EBUSY, "it is the image itself: choose another place", path)

    def _tar(self, place: int | str, taken: Iterable[str] = ()) -> Iterator[bytes]:
        """Start the request, so that a refusal comes before anything is made at `place`."""
        is_within = self._site.is_mounted and spooling.lies_in_a_mount(place)
        chunks = self._stack.enter_context(closing(self._request(taken)))
        if is_within:  # Otherwise the export could meet its own output, and never end.
            return read_chunks(self._stack.enter_context(spooling.spool(chunks)).fileno())
        return chain([next(chunks)], chunks)

    def _request(self, taken: Iterable[str]) -> Generator[bytes, None, None]:
        arguments = self._arguments
        in_the_way = {
            name: os.fsencode(os.path.join(arguments.destination, name)) for name in taken
        }
        request = export_tree(*places.request_path(arguments), arguments.snapshot, in_the_way)
        steps = target.steps(arguments.target, request, passphrase_of(arguments, arguments.target))
        with Job(steps) as job, progress_bar("exporting") as progress:
            try:
                yield from outputs(job, progress)
            except OSError as error:
                # As text, the name is not taken for one that a host's call was given.
                error.filename = os.fsdecode(error.filename or arguments.target)
                raise
        self.result = job.result


def _is_stream(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)
