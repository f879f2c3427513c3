"""Receiving a stream of many trees. Each snapshot is durable as soon as it is whole.

The main tree and the branches stay drafts until the stream has ended.
"""

from contextlib import ExitStack

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases
from fusefs.fs.records.catalog import AUTOMATIC, Kind, TreeRecord
from fusefs.fs.records.limits import is_valid_name
from fusefs.fs.records.settings import from_stored, tidied
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.users import NOBODY, Users
from fusefs.jobs import Output, Step, Steps, translated
from fusefs.quoting import printable
from fusefs.storage import Progress
from fusefs.stream import records
from fusefs.stream.builder import Earlier
from fusefs.stream.errors import damaged, missing_base
from fusefs.stream.following import Arrived, put_in_place
from fusefs.stream.receiver import (
    Incoming,
    build,
    check_begin,
    check_name_is_free,
    find_snapshot,
    snapshot_of,
)
from fusefs.stream.scratch import NumberMap, open_scratch

_MAX_BRANCHES = 1 << 17


def receive_all(fs: FileSystem, users: Users) -> Steps[list[str]]:
    """Output each snapshot's name once it is durable. Returns warnings. The caller commits."""
    source = Incoming()
    history = yield from source.take()
    if not isinstance(history, records.History):
        raise damaged("it has no beginning")
    if history.since_uuid != records.NO_BASE and not find_snapshot(fs, history.since_uuid):
        raise missing_base()
    with ExitStack() as stack:
        return (yield from _Receiver(fs, source, stack).run(history, users))


def settings_of(history: records.History) -> dict[str, str]:
    """Those that this version knows."""
    pairs = (line.partition("=") for line in history.settings.decode(errors="replace").split("\n"))
    try:
        return tidied(from_stored({name: value for name, _, value in pairs}))
    except OSError:
        raise damaged("it has an impossible setting") from None


class _Receiver:
    def __init__(self, fs: FileSystem, source: Incoming, stack: ExitStack) -> None:
        self._fs = fs
        self._source = source
        self._stack = stack
        scratch = stack.enter_context(open_scratch())
        self._earlier = Earlier(self._find_tree, NumberMap(scratch, "earlier"))
        self._lines = [(b"", 0)]  # The name and id here of the main tree, and of each branch.
        self._names = {b""}
        self._gone_id = 0  # It stands for the branches that the sender has deleted.
        self._arrived: dict[bytes, Arrived] = {}  # By identity.
        self._built: dict[bytes, tuple[Draft, int]] = {}  # The same and bases, each with a near id.
        self._bases: dict[int, bases.Base] = {}  # By line.
        self._done_bytes = 0
        self._warnings: list[str] = []

    def run(self, history: records.History, users: Users) -> Steps[list[str]]:
        while isinstance(record := (yield from self._source.take()), records.Branch):
            self._add_line(record.name)
            yield None
        while isinstance(record, records.Tree | records.Base):
            begin = check_begin((yield from self._source.take()))
            if isinstance(record, records.Base):
                yield from self._merge_base(record, begin)
            else:
                yield from (self._snapshot if record.is_snapshot else self._living)(record, begin)
            self._done_bytes += min(begin.data_bytes, 1 << 50)
            record = yield from self._source.take()
        if not isinstance(record, records.Finish) or len(self._arrived) != len(self._lines):
            raise damaged("a record is out of place")
        yield from self._source.require_end()
        for arrived in self._arrived.values():
            name, warnings = yield from put_in_place(self._fs, users, history, arrived, self._names)
            self._names.add(name)
            self._warnings += (
                warnings if name == arrived.name else [*warnings, _aside(arrived, name)]
            )
        if self._bases and not bases.are_recorded(self._fs):
            self._warnings.append("the branches' bases are left out until `fusefs upgrade` is run")
        return self._warnings

    def _add_line(self, name: bytes) -> None:
        if not is_valid_name(name) or name in self._names or len(self._lines) > _MAX_BRANCHES:
            raise damaged("its branches have impossible names")
        catalog = self._fs.batch.catalog
        record = catalog.get(Kind.BRANCH, name)
        self._lines.append((name, record.tree_id if record else catalog.take_number()))
        self._names.add(name)

    def _snapshot(self, tree: records.Tree, begin: records.Begin) -> Steps[None]:
        fs = self._fs
        if self._built:
            raise damaged("a record is out of place")
        if present := find_snapshot(fs, begin.uuid):
            while not isinstance((yield from self._source.take()), records.End):
                continue
            if present.name != begin.name:
                names = f"'{printable(begin.name)}' is here as '{printable(present.name)}'"
                self._warnings.append(f"snapshot {names}, and keeps that name")
        else:
            check_name_is_free(fs, begin)
            base = self._base_of(begin)
            with Draft(fs, base) as draft:
                yield from self._build(begin, draft.files, base)
                record = snapshot_of(fs, draft, begin)
                if fs.store.header.version > 1:
                    record = self._marked(record, tree)
                draft.publish(None, NOBODY, records={record.key: record})
        fs.commit()
        yield Output(begin.name)

    def _marked(self, record: TreeRecord, tree: records.Tree) -> TreeRecord:
        is_gone = tree.line >= len(self._lines)
        if is_gone and not self._gone_id:
            self._gone_id = self._fs.batch.catalog.take_number()
        source_id = self._gone_id if is_gone else self._lines[tree.line][1]
        return record._replace(flags=AUTOMATIC * bool(tree.is_automatic), source_id=source_id)

    def _living(self, tree: records.Tree, begin: records.Begin) -> Steps[None]:
        is_next = tree.line == len(self._arrived) < len(self._lines)
        if not is_next:
            raise damaged("a record is out of place")
        draft, near_id = yield from self._build_aside(begin)
        (name, tree_id), base = self._lines[tree.line], self._bases.get(tree.line)
        self._arrived[begin.uuid] = Arrived(draft, name, tree_id, begin.created_ns, near_id, base)

    def _merge_base(self, base: records.Base, begin: records.Begin) -> Steps[None]:
        if self._arrived or base.line in self._bases or not 0 < base.line < len(self._lines):
            raise damaged("a record is out of place")
        state = (yield from self._build_aside(begin))[0].files.record
        times_ns = begin.created_ns, base.taken_ns
        self._bases[base.line] = bases.Base(state, *times_ns, bool(base.is_unsettled))

    def _build_aside(self, begin: records.Begin) -> Steps[tuple[Draft, int]]:
        if begin.uuid in self._built:
            raise damaged("a record is out of place")
        base, like = self._base_of(begin), self._built.get(begin.base_uuid)
        near_id = like[1] if like else base.record.tree_id if base else 0
        draft = self._stack.enter_context(Draft(self._fs, base))
        yield from self._build(begin, draft.files, base)
        self._fs.flush()
        self._built[begin.uuid] = draft, near_id
        return draft, near_id

    def _build(self, begin: records.Begin, draft: FileTree, base: FileTree | None) -> Steps[None]:
        def overall(step: Step) -> Step:
            if isinstance(step, Progress):
                return Progress(self._done_bytes + step.done, self._done_bytes + step.total)
            return step

        return translated(build(self._fs, self._source, begin, draft, base, self._earlier), overall)

    def _base_of(self, begin: records.Begin) -> FileTree | None:
        return None if begin.base_uuid == records.NO_BASE else self._find_tree(begin.base_uuid)

    def _find_tree(self, uuid: bytes) -> FileTree:
        if built := self._built.get(uuid):
            return built[0].files
        if snapshot := find_snapshot(self._fs, uuid):
            return snapshot
        raise missing_base()


def _aside(arrived: Arrived, name: bytes) -> str:
    subject = f"branch '{printable(arrived.name)}'" if arrived.name else "the main tree"
    return (
        f"{subject} is in use or holds other work, so it stays, and the sender's is the branch "
        f"'{printable(name)}': after `fusefs rollback` to any snapshot, it follows the next stream"
    )
