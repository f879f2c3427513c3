"""Import and export."""

import errno
import os
import posixpath
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import TYPE_CHECKING, NotRequired, TypedDict

from fusefs import databases
from fusefs.commands.browse import find_tree
from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Output, Steps
from fusefs.storage import Progress

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree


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
    from fusefs.fs.history import units
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.copy import in_steps
    from fusefs.fs.tree.draft import Draft, edit
    from fusefs.fs.tree.resolve import Finder, resolve
    from fusefs.transfer.chunks import ArchiveError
    from fusefs.transfer.manifest import Manifest
    from fusefs.transfer.source import ImportOptions, ImportSource
    from fusefs.transfer.sync_writer import SyncWriter
    from fusefs.transfer.tree_writer import TreeWriter

    (file,) = context.files
    if context.mount.describe()["pid"] and not stat.S_ISREG(os.fstat(file).st_mode):
        # Reading anything else could wait for ever, or for this very mount.
        raise OSError(errno.EAGAIN, "the image has just been mounted: try again")
    tree, inner = find_tree(context, path, from_mount_point)
    if tree.kind is Kind.SNAPSHOT:
        raise OSError(errno.EROFS, "a snapshot cannot change: import into a branch of it", path)
    reading = ImportOptions(
        excludes or (), dereference, ignore_zeros, no_end_mark, encoding, same_owner
    )
    source = ImportSource(file, label, image, reading)
    is_archive = unpack and not stat.S_ISDIR(os.fstat(file).st_mode)
    ends_in_slash = path.endswith(b"/")

    def work(draft: Draft) -> Steps[Imported]:
        source.rewind()
        manifest = Manifest(deletes=delete) if sync and missing is None else None
        if manifest and not is_one_file:
            for part in _manifest_parts(draft.base, inner):
                manifest.add(part)
                yield None
        found = source.members(uid, gid) if is_archive else source.files(manifest)
        with closing(found):
            syncer = SyncWriter(draft.files, uid, gid, deletes=delete, lists=dry_run)
            writer = TreeWriter(draft.files, uid, gid, source.notes, syncer if sync else None)
            if is_one_file and not (ends_in_slash or _is_folder(draft.base, inner)):
                folder, name = posixpath.split(inner)
                sizes = writer.write((entry._replace(path=name) for entry in found), folder)
            else:
                entries = manifest.striking(found) if manifest else found
                sizes = writer.write(entries, inner, with_top=sync)
            yield from map(source.progress, in_steps(sizes))
        result, stale, held = Imported(warnings=[]), None, 0
        if sync and not is_one_file:
            held, lacking = source.missing(manifest) if manifest else missing or (0, [])
            top = resolve(syncer, inner)
            if delete:
                yield from map(source.progress, in_steps(syncer.delete(top, lacking)))
            nodes = () if delete else map(Finder(syncer, top).find, lacking)
            stale = {node.number for node in nodes if node}
        if sync:
            result["counts"] = dict(syncer.counts)
        if dry_run:
            result["changes"] = syncer.changes
            return result
        sides = yield from units.remove_old_side_files(draft.base, draft.files, stale)
        yield from draft.catch_up()
        lines = list(units.replaced_under_writers(tree, draft.files, context.mount.written(tree)))
        is_cut_off = bool(lines)
        lines += [f"/{os.fsdecode(side)} is deleted with the old database" for side in sides]
        lines += ["a program kept changing the same files"] * draft.has_clashed
        lines += ["most of what was there is deleted"] * (2 * syncer.counts["D"] > held)
        lines += ["it replaced or deleted work that was done in the image"] * bool(syncer.own_count)
        keep_as = "before-import-" if lines else ""
        kept_as, _ = draft.publish(tree, context.mount, keep_as=keep_as, cuts_off=is_cut_off)
        lines += [f"snapshot '{kept_as.decode()}' has what was replaced"] * bool(lines)
        result["warnings"] += map(os.fsencode, lines)
        return result

    try:
        result = yield from edit(context.fs, tree, work)
    except ArchiveError as error:
        error.filename = label
        raise
    result["warnings"][:0] = source.warnings()
    return result


@command(Access.READ)
def list_for_sync(context: Context, path: bytes, from_mount_point: bool) -> Steps[None]:
    """Output the parts of a Manifest, for a client that reads the source folder itself."""
    from fusefs.fs.tree.image import frozen

    yield Mappings()
    tree, inner = find_tree(context, path, from_mount_point)
    with frozen(context.fs, tree) as seen:
        yield from map(Output, _manifest_parts(seen, inner))


def _manifest_parts(files: "FileTree", path: bytes) -> Iterator[bytes]:
    from fusefs.fs.tree.image import ImageTree
    from fusefs.fs.tree.resolve import resolve
    from fusefs.transfer.manifest_parts import parts_of

    with naming(os.fsdecode(path)), suppress(FileNotFoundError):
        if (top := resolve(ImageTree(files), path)).is_directory:
            return parts_of(files, top)
    return iter(())


def _is_folder(tree: "FileTree", path: bytes) -> bool:
    from fusefs.fs.tree.image import ImageTree
    from fusefs.fs.tree.resolve import resolve

    try:
        return resolve(ImageTree(tree), path).is_directory
    except FileNotFoundError:
        return posixpath.basename(path) in (b".", b"..")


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
    from fusefs.transfer.entry import Notes
    from fusefs.transfer.folder_writer import exists_error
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
