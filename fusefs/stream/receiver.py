"""Turning records into a snapshot, all or nothing, in short steps."""

import errno
from collections.abc import Iterator
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.change_times import differ_in_more
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.limits import is_valid_name
from fusefs.fs.tree.draft import Draft, has_moved
from fusefs.fs.tree.image import frozen
from fusefs.fs.tree.users import Users
from fusefs.jobs import Input, Steps
from fusefs.quoting import printable
from fusefs.storage import NO_PAGE, Progress
from fusefs.stream import records
from fusefs.stream.builder import Builder, Earlier
from fusefs.stream.errors import StreamError, cut_short, damaged, missing_base
from fusefs.stream.frames import MAX_FRAME_BYTES
from fusefs.stream.records import Begin, Record
from fusefs.stream.scratch import open_scratch
from fusefs.stream.sender import require_present

_STEP_RECORDS = 128
# A range may hold very many extents, however short its record is.
_MAY_BE_SLOW = (records.Copy, records.Hole, records.Share, records.Source)


class Received(NamedTuple):
    name: bytes
    moved_main: bool
    warnings: list[str]


def receive(fs: FileSystem, users: Users) -> Steps[Received]:
    """The main tree moves to the new snapshot too, if that loses nothing. The caller commits."""
    source = Incoming()
    begin = check_begin((yield from source.take()))
    check_name_is_free(fs, begin)
    base = None if begin.base_uuid == records.NO_BASE else find_snapshot(fs, begin.base_uuid)
    if begin.base_uuid != records.NO_BASE and not base:
        raise missing_base()
    with Draft(fs, base) as draft:
        yield from build(fs, source, begin, draft.files, base)
        yield from source.require_end()
        moves = snapshots.is_as_made(fs.main)
        if base and not moves:
            with frozen(fs, fs.main) as seen:
                differs = yield from differ_in_more(seen.stored, draft.base.stored)
                moves = not (differs or has_moved(fs, fs.main, seen))
        require_present(base)
        main = fs.main if moves and not users.is_in_use(fs.main) else None
        snapshot = snapshot_of(fs, draft, begin)
        published = draft.publish(main, users, records={snapshot.key: snapshot})
        return Received(begin.name, main is not None, published.warnings)


def snapshot_of(fs: FileSystem, draft: Draft, begin: Begin) -> TreeRecord:
    check_name_is_free(fs, begin)
    identity = fs.batch.catalog.take_number(), 0, begin.created_ns, begin.uuid
    return draft.filling(TreeRecord(Kind.SNAPSHOT, begin.name, NO_PAGE, *identity))


def find_snapshot(fs: FileSystem, uuid: bytes) -> FileTree | None:
    for record in fs.batch.catalog.records(Kind.SNAPSHOT):
        if record.uuid == uuid:
            return fs.tree(Kind.SNAPSHOT, record.name)
    return None


def check_name_is_free(fs: FileSystem, begin: Begin) -> None:
    if record := fs.batch.catalog.get(Kind.SNAPSHOT, begin.name):
        name = printable(begin.name)
        if record.uuid == begin.uuid:
            raise StreamError(f"snapshot '{name}' is here already: send a newer one", errno.EEXIST)
        raise StreamError(f"another snapshot is named '{name}': delete it first", errno.EEXIST)


def build(
    fs: FileSystem,
    source: "Incoming",
    begin: Begin,
    draft: FileTree,
    base: FileTree | None,
    earlier: Earlier | None = None,
) -> Steps[None]:
    """Apply the records up to End."""
    with open_scratch() as scratch:
        builder = Builder(fs, draft, base, scratch, earlier)
        while not isinstance(record := (yield from source.take()), records.End):
            require_present(base)
            builder.apply(record)
            if not source.count % _STEP_RECORDS or isinstance(record, _MAY_BE_SLOW):
                yield Progress(builder.done_bytes, begin.data_bytes)
        for count, _ in enumerate(builder.finish(begin.files), 1):
            if not count % _STEP_RECORDS:
                yield Progress(builder.done_bytes, begin.data_bytes)


def check_begin(record: Record | None) -> Begin:
    if record is None:
        raise cut_short()
    if not isinstance(record, Begin):
        raise damaged("it has no beginning")
    if not is_valid_name(record.name) or record.uuid == records.NO_BASE:
        raise damaged("its snapshot has an impossible name or identity")
    return record


class Incoming:
    """The records of the client's input."""

    def __init__(self) -> None:
        self.count = 0  # Of records since the last piece arrived.
        self._decoder = records.Decoder()
        self._found: Iterator[Record] = iter(())

    def take(self) -> Steps[Record]:
        record = yield from self._next()
        if record is None:
            raise cut_short()
        return record

    def require_end(self) -> Steps[None]:
        if (yield from self._next()) is not None or self._decoder.rest:
            raise damaged("it goes on after its end")

    def _next(self) -> Steps[Record | None]:
        while (record := next(self._found, None)) is None:
            piece = yield Input(MAX_FRAME_BYTES)
            if not piece:
                return None
            self._found, self.count = self._decoder.feed(piece), -1
        self.count += 1
        return record
