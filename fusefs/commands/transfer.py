"""Import and export."""

import errno
import os
import posixpath
import stat
from typing import NotRequired, TypedDict

from fusefs import databases
from fusefs.commands.browse import find_tree
from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Output, Steps
from fusefs.storage import Progress


class Imported(TypedDict):
    warnings: list[bytes]
    counts: NotRequired[dict[str, int]]  # From a sync: the names added, changed and deleted.
    changes: NotRequired[list[tuple[str, bytes]]]  # From a dry run.


class Exported(TypedDict):
    warnings: list[bytes]
    changed: bool  # Whether a file changed while it was read.


@command(Access.WRITE, file_count=1)
def import_tree(
    context: Context,
    path: bytes,
    from_mount_point: bool,
    label: bytes,
    image: tuple[int, int] | None,
    uid: int,
    gid: int,
    excludes: list[bytes] | None = None,
    ignore_zeros: bool = False,
    unpack: bool = True,
    is_one_file: bool = False,
    dereference: bool = False,
    no_end_mark: bool = False,
    encoding: str | None = None,
    same_owner: bool = False,
    sync: bool = False,
    delete: bool = False,
    dry_run: bool = False,
    missing: tuple[int, list[bytes]] | None = None,
) -> Steps[Imported]:
    """Import what the client has open, called `label`: a folder, an archive or one file.

    One file may come in a tar file too. As with cp, `path` is its folder or else its new name.
    A client that has packed only what a sync needs says what is `missing` from its folder.
    """
    from fusefs.fs.records.catalog import Kind
    from fusefs.transfer.chunks import ArchiveError
    from fusefs.transfer.importing import Import, SyncImport
    from fusefs.transfer.source import ImportOptions, ImportSource

    (file,) = context.files
    mode = os.fstat(file).st_mode
    if context.mount.is_mounted and not stat.S_ISREG(mode):
        # Reading anything else could wait for ever, or for this very mount.
        raise OSError(errno.EAGAIN, "the image has just been mounted: try again")
    tree, inner = find_tree(context, path, from_mount_point)
    if tree.kind is Kind.SNAPSHOT:
        raise OSError(errno.EROFS, "a snapshot cannot change: import into a branch of it", path)
    reading = ImportOptions(
        excludes or (), dereference, ignore_zeros, no_end_mark, encoding, same_owner
    )
    source = ImportSource(file, label, image, reading)
    form = unpack and not stat.S_ISDIR(mode), is_one_file, path.endswith(b"/")
    common = source, tree, inner, (uid, gid), context.mount, *form
    job = SyncImport(*common, delete, dry_run, missing) if sync or dry_run else Import(*common)
    try:
        result = Imported(warnings=(yield from job.run(context.fs)))
    except ArchiveError as error:
        error.filename = label
        raise
    if isinstance(job, SyncImport):
        result["counts"] = dict(job.writer.counts)
        if dry_run:
            result["changes"] = job.writer.changes
    return result


@command(Access.READ)
def list_for_sync(context: Context, path: bytes, from_mount_point: bool) -> Steps[None]:
    """Output the parts of a Manifest, for a client that reads the source folder itself."""
    from fusefs.fs.tree.image import frozen
    from fusefs.transfer.manifest_parts import parts_of

    yield Mappings()
    tree, inner = find_tree(context, path, from_mount_point)
    with frozen(context.fs, tree) as seen:
        yield from map(Output, parts_of(seen, inner))


@command(Access.READ)
def export_tree(
    context: Context,
    path: bytes,
    from_mount_point: bool,
    snapshot: bytes | None,
    taken: dict[str, bytes],
) -> Steps[Exported]:
    """Output a plain tar file. `taken` has the host's path of each name that is in the way."""
    from fusefs.fs.history import lazy, snapshots
    from fusefs.fs.posix import namespace
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.image import ImageTree
    from fusefs.fs.tree.resolve import find, resolve
    from fusefs.transfer.folder_writer import exists_error
    from fusefs.transfer.notes import Notes
    from fusefs.transfer.tar_writer import write_tar
    from fusefs.transfer.tree_reader import TreeReader

    yield Mappings()
    if snapshot is None:
        tree, inner = find_tree(context, path, from_mount_point)
    else:
        tree, inner = snapshots.open_tree(context.fs, Kind.SNAPSHOT, snapshot), path
        lazy.require_whole(context.fs, tree)
    with naming(os.fsdecode(path)):
        top, name = resolve(ImageTree(tree), inner), posixpath.basename(inner)
    for text, host_path in taken.items():
        other = os.fsencode(text)
        if namespace.lookup(tree, top, other) if top.is_directory else other == name:
            raise exists_error(host_path)
    notes = Notes()
    for log in () if top.is_directory else databases.logs_of(inner):
        if (side := find(ImageTree(tree), log)) and side.size and not side.is_directory:
            notes.add(log, databases.LEFT_BEHIND)
    reader = TreeReader(ImageTree(tree), notes)
    done_bytes = 0
    with context.fs.using(tree):
        for chunk in write_tar(reader.entries(top, name)):
            done_bytes += len(chunk)
            yield Output(chunk)
            yield Progress(done_bytes, 0)
    return {"warnings": notes.lines(), "changed": reader.changed}
