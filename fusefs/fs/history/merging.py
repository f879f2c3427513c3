"""Bringing the changes of one tree into another: `branch merge` and `branch update`."""

import errno
import os
import stat
import time
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, doubts, units
from fusefs.fs.history.bases import Base
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import now_ns
from fusefs.fs.tree import repositories, sharing
from fusefs.fs.tree.catching_up import ClashError
from fusefs.fs.tree.copy import in_steps
from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.draft import Draft, Published, edit
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes, frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.merge import FileChange, Plan, Rules, Side, apply, merge, unsettled
from fusefs.fs.tree.users import NOBODY, Users
from fusefs.jobs import Mappings, Steps
from fusefs.quoting import quote_path
from fusefs.storage import Feature, Reserve

_STEP_NS = 1000  # Some tools compare times as floats.


class Merged(NamedTuple):
    plan: Plan
    unsettled: list[bytes]  # Conflicts of an earlier update. If any stand, the plan is empty.
    kept_as: bytes = b""  # The snapshot of the old state, if anything was done.
    warnings: tuple[str, ...] = ()


@dataclass
class Merge:
    """With no side to `prefer`, a conflict changes nothing, unless this is an update.

    A push and a pull are merges too, which keep their bases in their own way.
    """

    fs: FileSystem
    source: FileTree
    target: FileTree
    base: FileTree | None = None  # A snapshot, in place of the recorded base.
    prefer: Side | None = None

    @property
    def is_update(self) -> bool:
        return self.source.kind is Kind.MAIN

    def preview(self) -> Steps[Merged]:
        yield Mappings()
        with frozen(self.fs, self.source) as theirs, frozen(self.fs, self.target) as ours:
            return (yield from self._plan(self._base(), ours, theirs))

    def run(self, users: Users = NOBODY) -> Steps[Merged]:
        yield Mappings()
        self._base()  # It may refuse.
        tries = count()

        def work(draft: Draft) -> Steps[Merged]:
            return self._try(draft, users, has_clashed=next(tries) > 0)

        return (yield from edit(self.fs, self.target, work, settles=False))

    def _try(self, draft: Draft, users: Users, *, has_clashed: bool) -> Steps[Merged]:
        fs, target, base, now = self.fs, self.target, self._base(), time.time_ns()
        files = draft.files
        with self._theirs() as theirs:
            merged = yield from self._plan(base, draft.base, theirs)
            plan = _without_touches(merged.plan) if has_clashed else merged.plan
            if merged.unsettled or (plan.conflicts and not (self.prefer or self.is_update)):
                return merged
            is_needed = bool(plan.conflicts) or any(any(it.listed()) for it in plan.changes)
            notes = yield from self._doubts(base, draft.base, theirs, users)
            if is_needed:
                _check_writers(plan, draft.base, theirs, users.written(target))
                if (yield from _was_worked_in(fs, base, draft.base)):
                    plan = _moved_forward(plan)
                for _ in in_steps(apply(plan, ImageTree(theirs), ImageWriter(files))):
                    yield None
            yield Mappings()
            yield from draft.catch_up()
            if self.source.deleted or self._base() != base:
                raise ClashError
            is_to_main = target.kind is Kind.MAIN
            is_unsettled = self.is_update and bool(plan.conflicts)
            new = Base(theirs.record, now, base.taken_ns if is_to_main else now, is_unsettled)
            if is_needed:
                _check_writers(plan, target, theirs, users.written(target))
                users.check_replaceable(target, files)
            kept_as, warnings = self._publish(draft, users, new, is_needed)
        return Merged(plan, [], kept_as, (*warnings, *notes))

    def _doubts(self, base: Base, ours: FileTree, theirs: FileTree, users: Users) -> doubts.Doubts:
        fs, found = self.fs, []
        if self.base:
            branch = self.target if self.is_update else self.source
            found += doubts.of_given_base(fs, self.base.record, branch.record)
        elif not self.is_update:
            found += yield from doubts.of_undone_work(fs, base, ours)
        with frozen(fs, base.state) as old:
            return found + doubts.of_writers(theirs, old, users.written(self.source))

    def _theirs(self) -> AbstractContextManager[FileTree]:
        return _as_it_is(self.fs, self.source)

    def _rules(self) -> Rules:
        labels = b"branch " + quote_path(self.target.name).encode(), b"the main tree"
        return Rules(prefer=self.prefer or Side.OURS, labels=labels if self.is_update else None)

    def _standing(self, ours: FileTree, theirs: FileTree) -> Generator[None, None, list[bytes]]:
        return conflicts_in(self.fs, ours if self.is_update else theirs)

    def _publish(self, draft: Draft, users: Users, base: Base, is_needed: bool) -> Published:
        fs, ours, theirs = self.fs, self.target.record.tree_id, self.source.record.tree_id
        notes = []
        if not is_needed:
            return draft.publish(None, users, records=bases.setting(fs, ours, theirs, base))
        if self.is_update and not bases.are_recorded(fs):
            fs.store.upgrade(only=Feature.BASES)
            notes.append("that needs a base, so the image was upgraded: older versions refuse it")
        kept_as, warnings = draft.publish(
            self.target,
            users,
            keep_as="before-update-" if self.is_update else "before-merge-",
            records=bases.replacing(fs, ours, {theirs: base}),
            cuts_off=True,
        )
        return Published(kept_as, notes + warnings)

    def _base(self) -> Base:
        if self.source is self.target:
            raise OSError(errno.EINVAL, "a branch cannot be merged into itself: choose another")
        if self.base:
            if self.base.deleted:
                raise OSError(errno.ESTALE, "the base was deleted meanwhile: choose another")
            return Base.at(self.base.record)
        ends = self.source.record.tree_id, self.target.record.tree_id
        if base := bases.common(self.fs, *ends):
            return base
        problem = "it has no recorded base: give --base with the snapshot that it started from"
        if all(bases.get(self.fs, end) for end in ends):
            problem = "the two branches share no recorded base: `fusefs branch update` both first"
        raise OSError(errno.EINVAL, problem, self.source.name or self.target.name)

    def _plan(self, base: Base, ours: FileTree, theirs: FileTree) -> Generator[None, None, Merged]:
        with frozen(self.fs, base.state) as old:
            if standing := (yield from self._standing(ours, theirs)):
                return Merged(Plan([], []), standing)
            plan = yield from merge(
                ImageTree(old), ImageTree(ours), ImageTree(theirs), self._rules()
            )
            return Merged(plan, [])


def conflicts_in(
    fs: FileSystem, branch: FileTree, other: int = bases.MAIN_ID
) -> Generator[None, None, list[bytes]]:
    """What an update from the other tree left in a frozen branch, and nobody has settled."""
    base = bases.get(fs, branch.record.tree_id, other)
    if not (base and base.is_unsettled):
        return []
    with frozen(fs, base.state) as old:
        return (yield from unsettled(ImageTree(old), ImageTree(branch)))


def distances(fs: FileSystem, branch: FileTree) -> Generator[None, None, list[int] | None]:
    """How many paths a branch has changed since its base, and how many the main tree has."""
    base, counts = bases.get(fs, branch.record.tree_id), []
    if base is None:
        return None
    with ExitStack() as stack:
        trees = base.state, branch, fs.main
        old, *sides = (ImageTree(stack.enter_context(frozen(fs, tree))) for tree in trees)
        for side in sides:
            counts.append(0)
            for change in changes(old, side):
                if change:
                    counts[-1] += 1
                else:
                    yield
    return counts


@contextmanager
def _as_it_is(fs: FileSystem, tree: FileTree) -> Iterator[FileTree]:
    """The tree as it is now, fit to be a base: it has no orphans, and its root stays linked."""
    sharing.prepare(fs, Reserve.ALL, [tree])
    with fs.store.transaction() as transaction:
        name = b"%d" % fs.batch.catalog.next_number
        record = sharing.share(fs, transaction, tree.record, Kind.DRAFT, name)
    try:
        yield FileTree(fs.batch, tree.record._replace(root=record.root, files=record.files))
    finally:
        with suppress(OSError):  # One that stays goes when the image is next opened.
            sharing.drop(fs, [record.key])


def has_changes(fs: FileSystem, base: Base, tree: FileTree) -> Generator[None, None, bool]:
    with frozen(fs, base.state) as old:
        for change in changes(ImageTree(old), ImageTree(tree)):
            if change:
                return True
            yield
    return False


def _without_touches(plan: Plan) -> Plan:
    """An update gives a new time to all that it brings, and those times come back with a merge.

    A program that is changing any of those files must not keep the real changes out.
    """
    return plan._replace(changes=[it for it in plan.changes if it.is_edited or it.is_moved])


def _was_worked_in(fs: FileSystem, base: Base, tree: FileTree) -> Generator[None, None, bool]:
    """A build may give its outputs new times, and the same contents."""
    with frozen(fs, base.state) as old:
        for number, _ in differing_inodes(old.stored, tree.stored):
            before, now = old.find(number), tree.find(number)
            if before and now and not now.is_directory and now.mtime_ns > before.mtime_ns:
                return True
            yield
    return (yield from has_changes(fs, base, tree))


def _moved_forward(plan: Plan) -> Plan:
    """What arrives must be newer than what was built here meanwhile. It keeps its own order."""

    def arrives(change: FileChange) -> bool:
        is_file = change.theirs and not stat.S_ISDIR(change.theirs.mode)
        is_kept = any(map(repositories.repository_of, change.paths))
        return bool(is_file and change.data is not Side.OURS and not is_kept)

    start_ns = now_ns()
    old = sorted({it.mtime_ns or start_ns for it in plan.changes if arrives(it)})
    new = {old_ns: max(old_ns, start_ns + _STEP_NS * rank) for rank, old_ns in enumerate(old, 1)}
    return plan._replace(
        changes=[
            it._replace(mtime_ns=new[it.mtime_ns or start_ns]) if arrives(it) else it
            for it in plan.changes
        ]
    )


def _check_writers(plan: Plan, ours: FileTree, theirs: FileTree, written: set[int]) -> None:
    """A writer would overwrite what was merged, or write to nothing. A database has several."""
    if not written:
        return
    replaced = [it for it in plan.changes if it.data is not Side.OURS or not it.links]
    numbers = {change.key for change in replaced}
    moved = (change for change in plan.changes if change.is_moved)
    paths = {path for it in (*replaced, *moved) for path in (*it.old_paths, *it.paths)}
    locator = Locator(ours)
    for number in sorted(written):
        for path in locator.paths(number):
            if number in numbers or paths.intersection(units.database_files(path, ours, theirs)):
                problem = (
                    "a program has it open for writing, so nothing was merged: stop that first"
                )
                raise OSError(errno.EBUSY, problem, os.fsdecode(path))
