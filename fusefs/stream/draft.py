"""The hidden tree in which a stream is built. One change of the catalog makes it a snapshot.

If its writer dies first, the next one to open the image drops it.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import drafts, snapshots
from fusefs.fs.history.change_times import differ_in_more
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.quoting import printable
from fusefs.stream.errors import StreamError
from fusefs.stream.records import NO_BASE, Begin

_COST_BYTES = 3 * LEAF_BYTES


class Received(NamedTuple):
    name: bytes
    old_main: TreeRecord | None  # If the main tree moved. Read it before the image changes again.


def find_base(fs: FileSystem, begin: Begin) -> FileTree | None:
    if begin.base_uuid == NO_BASE:
        return None
    if base := find_snapshot(fs, begin.base_uuid):
        return base
    raise missing_base()


def find_snapshot(fs: FileSystem, uuid: bytes) -> FileTree | None:
    for record in fs.batch.catalog.records(Kind.SNAPSHOT):
        if record.uuid == uuid:
            return fs.tree(Kind.SNAPSHOT, record.name)
    return None


def missing_base() -> StreamError:
    return StreamError(
        "the stream holds the changes since a snapshot that is not here (one of the same name "
        "is not enough): receive that first, or send without --since",
        errno.ENOENT,
    )


def check_name_is_free(fs: FileSystem, begin: Begin) -> None:
    if record := fs.batch.catalog.get(Kind.SNAPSHOT, begin.name):
        name = printable(begin.name)
        if record.uuid == begin.uuid:
            raise StreamError(f"snapshot '{name}' is here already: send a newer one", errno.EEXIST)
        raise StreamError(f"another snapshot is named '{name}': delete it first", errno.EEXIST)


@contextmanager
def open_draft(fs: FileSystem, base: FileTree | None) -> Iterator[FileTree]:
    """A fork of the base, or an empty tree. It is dropped unless the block publishes it."""
    record = drafts.add(fs, base.record if base else None)
    draft = snapshots.open_tree(fs, Kind.DRAFT, record.name)
    try:
        yield draft
    except (Exception, GeneratorExit):  # After KeyboardInterrupt the image must not be touched.
        if not draft.deleted:
            draft.reset(draft.record)
            drafts.drop(fs, record)
        raise


def publish(
    fs: FileSystem,
    draft: FileTree,
    begin: Begin,
    base: FileTree | None,
    *,
    may_move_main: bool,
    flags: int = 0,
    source_id: int = 0,
) -> Received:
    """The main tree moves to the new snapshot too, if that loses nothing. The caller commits."""
    check_name_is_free(fs, begin)
    fs.prepare(_COST_BYTES)
    catalog, main, built = fs.batch.catalog, fs.main.record, draft.record
    snapshot = TreeRecord(
        Kind.SNAPSHOT,
        begin.name,
        built.root,
        catalog.take_number(),
        built.files,
        begin.created_ns,
        begin.uuid,
        flags,
        source_id,
    )
    moves_main = may_move_main and (snapshots.is_as_made(fs.main) or _is_same(fs.main, base))
    changes = {built.key: None, snapshot.key: snapshot}
    if moves_main:
        changes[main.key] = main._replace(root=built.root, files=built.files)
    with fs.store.transaction() as transaction:
        catalog.update(transaction, changes)
    fs.refresh_trees()
    return Received(begin.name, main if moves_main else None)


def _is_same(main: FileTree, base: FileTree | None) -> bool:
    return base is not None and not differ_in_more(main.stored, base.stored)
