"""Copy a folder's contents, an archive's, or one file into an image: all of it or none.

Folders merge, and any other entry replaces what has its name. An archive is a .zip, or a tar file
with any compression that GNU tar reads. One file goes into PATH if that is a folder or ends in a
slash, and otherwise takes its name.

With --sync it stores only what differs, so it can keep an image up to date with a folder:

    fusefs import data.img data/ --sync --delete
    fusefs snapshot create data.img --if-changed
"""

import argparse
import errno
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from fusefs.cli.arguments import places
from fusefs.cli.arguments.common import add_dry_run, add_source_options, add_target, run_request
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.parsing.parser import UsageError
from fusefs.cli.terminal.output import progress_bar, warn
from fusefs.commands.transfer import Imported, import_tree, list_for_sync
from fusefs.failures import naming
from fusefs.quoting import printable
from fusefs.storage import Progress
from fusefs.transfer.archive_names import is_archive, is_to_unpack
from fusefs.transfer.manifest import Manifest
from fusefs.transfer.source import ImportOptions, ImportSource
from fusefs.transfer.spooling import lies_in_a_mount, spool
from fusefs.transfer.symlinks import OUTSIDE
from fusefs.transfer.tar_writer import write_tar

LISTING = Listing(Group.TRANSFER, 1, "copy a folder, an archive or a file into an image")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser)
    parser.add_argument(
        "source", metavar="SOURCE", help="a folder, an archive, a file, or - for standard input"
    )
    places.add_path(parser, "the folder of the image to fill, made if missing (default: /)")
    add_source_options(parser)
    parser.add_argument("--sync", action="store_true", help="store only what differs")
    parser.add_argument(
        "--delete", action="store_true", help="with --sync, remove what SOURCE lacks"
    )
    add_dry_run(parser, "with --sync, only list what would change")


def run(arguments: argparse.Namespace) -> None:
    if (arguments.delete or arguments.dry_run) and not arguments.sync:
        raise UsageError(
            f"{'--delete' if arguments.delete else '--dry-run'} needs --sync: add that"
        )
    if arguments.delete and arguments.no_end_mark:
        raise UsageError("a tar file with no end mark may be cut short: leave out --delete")
    if arguments.delete and not arguments.path:  # As from a variable that is not set.
        raise UsageError("PATH is empty: give / if SOURCE is to replace all of the image")
    with open_source(arguments) as file:
        if arguments.delete and arguments.is_one_file:
            raise UsageError("--delete is for a folder or an archive, and SOURCE is one file")
        result = import_from(arguments, file, arguments.sync, arguments.delete, arguments.dry_run)
    for letter, path in result.get("changes", ()):
        print(f"{letter}\t{printable(path)}")
    if counts := result.get("counts"):
        words = {"A": "added", "M": "changed", "D": "deleted"}
        summary = ", ".join(f"{counts[it]:,} {words[it]}" for it in words if it in counts)
        print(summary + " (a dry run: the image is as it was)" * arguments.dry_run)


@contextmanager
def open_source(arguments: argparse.Namespace) -> Iterator[int]:
    file = _open(arguments.source)
    try:
        if places.site_of(arguments.target).is_image(os.fstat(file)):
            problem = "it is the image itself: give something else to copy into it"
            raise OSError(errno.EINVAL, problem, _label_of(arguments.source))
        arguments.is_one_file = _is_one_file(arguments, file)
        _check_options(arguments, stat.S_ISDIR(os.fstat(file).st_mode))
        _check_path(arguments)
        yield file
    finally:
        os.close(file)


def import_from(
    arguments: argparse.Namespace,
    file: int,
    sync: bool = False,
    delete: bool = False,
    dry_run: bool = False,
) -> Imported:
    label, status = _label_of(arguments.source), os.fstat(file)
    is_folder, is_regular = stat.S_ISDIR(status.st_mode), stat.S_ISREG(status.st_mode)
    is_one_file, site = arguments.is_one_file, places.site_of(arguments.target)
    given = ImportOptions(*(getattr(arguments, name) for name in ImportOptions._fields))
    reading = ImportOptions() if is_one_file else given
    unpack, is_packed_here, warnings = not is_one_file, False, []
    manifest = missing = None
    with ExitStack() as stack:
        # The mount may stand still during an import, so the daemon is given only a plain file.
        if site.is_mounted and (not is_regular or lies_in_a_mount(file)):
            source = ImportSource(file, os.fsencode(label), site.image, reading)
            is_packed_here, unpack = is_folder or is_one_file, True
            if sync and is_folder:
                manifest = Manifest(deletes=delete)
                run_request(
                    arguments, list_for_sync(*places.request_path(arguments)), write=manifest.add
                )
            entries = manifest.striking(source.files(manifest)) if manifest else source.files()
            chunks = write_tar(entries) if is_packed_here else source.chunks()
            file = stack.enter_context(spool(_with_progress(chunks, label))).fileno()
            missing = source.missing(manifest) if manifest else None
            if is_packed_here:
                reading, warnings = ImportOptions(), source.warnings()
        request = import_tree(
            *places.request_path(arguments),
            label=os.fsencode(label),
            image=site.image,
            uid=os.geteuid(),
            gid=os.getegid(),
            unpack=unpack,
            is_one_file=is_one_file,
            sync=sync,
            delete=delete,
            dry_run=dry_run,
            missing=missing,
            **{name: value for name, value in reading._asdict().items() if value},
        )
        result = run_request(arguments, request, label="importing", files=[file])
    # What was packed here has been warned of already, as the folder that it is.
    repeated = (OUTSIDE.encode(),) if is_packed_here else ()
    for line in (*warnings, *(x for x in result["warnings"] if not x.startswith(repeated))):
        warn(os.fsdecode(line))
    if is_one_file:
        places.warn_of_side_files(arguments.source)
    return result


def _is_one_file(arguments: argparse.Namespace, file: int) -> bool:
    mode, source = os.fstat(file).st_mode, arguments.source
    if stat.S_ISDIR(mode):
        return False
    if source == places.STREAM or not stat.S_ISREG(mode):
        if arguments.no_unpack:
            raise UsageError("--no-unpack needs a file with a name: save the stream first")
        return False
    with naming(source):
        is_one_file = arguments.no_unpack or not is_to_unpack(source, file)
    if is_one_file and arguments.excludes:
        raise UsageError(f"{source} is one file: --exclude is for a folder or an archive")
    return is_one_file


def _check_options(arguments: argparse.Namespace, is_folder: bool) -> None:
    if arguments.dereference and not (is_folder or arguments.is_one_file):
        raise UsageError("-L is for a folder: an archive lacks what its symlinks lead to")
    if arguments.encoding and (is_folder or arguments.is_one_file):
        raise UsageError("--encoding is for an archive: other names are kept as they are")


def _check_path(arguments: argparse.Namespace) -> None:
    """The shell makes PATH a second source in `import IMAGE *.tar`, or with an unquoted pattern."""
    source, path = arguments.source, arguments.path
    if path == "/" or not os.path.exists(path) or path == os.path.basename(source):
        return
    is_file, is_relative = os.path.isfile(path), not path.startswith("/")
    if is_file and (is_relative or (is_archive(path) and not arguments.is_one_file)):
        raise UsageError(
            f"there can be only one SOURCE, and a pattern needs quotes: import {path} by itself, "
            f"or if it is the place in the image, write {f'/{path}' if is_relative else f'{path}/'}"
        )
    (folder, name), (other_folder, other) = (os.path.split(x.rstrip("/")) for x in (source, path))
    is_alike = is_file == os.path.isfile(source) and source != places.STREAM
    if is_alike and folder == other_folder and name != other and not {name, other} & {".", ".."}:
        warn(f"{path} is taken as the place in the image, and is not read: SOURCE is only {source}")


def _label_of(source: str) -> str:
    return "standard input" if source == places.STREAM else source


def _open(source: str) -> int:
    if source != places.STREAM:
        return os.open(source, os.O_RDONLY | os.O_NOCTTY)
    if os.isatty(0):
        raise UsageError("standard input is a terminal: pipe an archive in, or name one")
    with naming("standard input"):
        return os.dup(0)


def _with_progress(chunks: Iterator[bytes], label: str) -> Iterator[bytes]:
    done_bytes = 0
    with naming(label), progress_bar("reading") as progress:
        for chunk in chunks:
            done_bytes += len(chunk)
            progress(Progress(done_bytes, 0))
            yield chunk
