"""Turning records into a snapshot, all or nothing, in short steps."""

from collections.abc import Callable, Generator, Iterator

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.limits import is_valid_name
from fusefs.storage import Progress
from fusefs.stream import records
from fusefs.stream.builder import Builder, Earlier
from fusefs.stream.draft import Received, check_name_is_free, find_base, open_draft, publish
from fusefs.stream.errors import cut_short, damaged
from fusefs.stream.records import Begin, Record
from fusefs.stream.scratch import open_scratch
from fusefs.stream.sender import require_present

_STEP_RECORDS = 128
# A range may hold very many extents, however short its record is.
_MAY_BE_SLOW = (records.Copy, records.Hole, records.Share, records.Source)


def receive(
    fs: FileSystem, may_move_main: Callable[[], bool]
) -> Generator[Progress | None, bytes | None, Received]:
    """Yielding None asks for more of the records' bytes, or for b"" at their end.

    The image may change between steps. The caller commits.
    """
    source = Incoming()
    begin = check_begin((yield from source.take()))
    check_name_is_free(fs, begin)
    base = find_base(fs, begin)
    with open_draft(fs, base) as draft:
        yield from build(fs, source, begin, draft, base)
        yield from source.require_end()
        require_present(base)
        return publish(fs, draft, begin, base, may_move_main=may_move_main())


def build(
    fs: FileSystem,
    source: "Incoming",
    begin: Begin,
    draft: FileTree,
    base: FileTree | None,
    earlier: Earlier | None = None,
) -> Generator[Progress | None, bytes | None, None]:
    """Apply the records up to End."""
    with open_scratch() as scratch:
        builder = Builder(fs, draft, base, scratch, earlier)
        while not isinstance(record := (yield from source.take()), records.End):
            if record is None:
                raise cut_short()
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
    def __init__(self) -> None:
        self.count = 0  # Of records since the last piece arrived.
        self._decoder = records.Decoder()
        self._found: Iterator[Record] = iter(())

    def take(self) -> Generator[None, bytes | None, Record | None]:
        while (record := next(self._found, None)) is None:
            piece = yield None
            if not piece:
                return None
            self._found, self.count = self._decoder.feed(piece), -1
        self.count += 1
        return record

    def require_end(self) -> Generator[None, bytes | None, None]:
        if (yield from self.take()) is not None or self._decoder.rest:
            raise damaged("it goes on after its end")
