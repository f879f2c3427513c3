"""Bringing single paths back from snapshots.

What is already as it was is left alone. Any other file is made anew and shares the snapshot's
data, so its other names, and whoever reads it, keep the file that was replaced.
"""

import errno
import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import NamedTuple

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots, units
from fusefs.fs.history.lazy import require_whole
from fusefs.fs.history.versions import TreePath, newest_other, place_of
from fusefs.fs.posix import attributes, namespace
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import ROOT, Inode, now_ns
from fusefs.fs.tree.copy import Copier, remove
from fusefs.fs.tree.draft import Draft, Published, edit
from fusefs.fs.tree.image import ImageTree, Locator, frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.relative_paths import folders_above
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.same import same, same_at
from fusefs.fs.tree.users import NOBODY, Users
from fusefs.jobs import Mappings, Steps, paced
from fusefs.quoting import printable


class PlannedPath(NamedTuple):
    given: bytes
    place: TreePath
    source: TreeRecord
    is_needed: bool  # Whether the path differs from the snapshot's.
    existed: bool
    companions: list[bytes]  # The other files of its database, which come and go with it.


def plan(
    fs: FileSystem, root: FileTree, paths: Sequence[bytes], snapshot: bytes | None
) -> Generator[None, None, list[PlannedPath]]:
    """Choose each path's snapshot. One within `.snapshots` names its own, and goes to `root`."""
    plans = []
    for path in paths:
        try:
            plans.append((yield from _plan_path(fs, root, path, snapshot)))
        except OSError as error:
            error.filename = error.filename or path
            raise
    if len({planned.place.tree for planned in plans}) != 1:
        raise OSError(errno.EINVAL, "the paths must lie in one tree: restore each tree's apart")
    return plans


def restore(
    fs: FileSystem, plans: list[PlannedPath], users: Users = NOBODY, *, touch: bool = False
) -> Steps[Published]:
    """All or nothing, keeping what it replaces. With `touch`, no modification time goes back."""
    if not any(planned.is_needed for planned in plans):
        return Published(b"", [])
    tree = plans[0].place.tree
    chosen = {path for planned in plans for path in (planned.place.path, *planned.companions)}

    def work(draft: Draft) -> Steps[Published]:
        times = _Times(draft.files, touch)
        restorers = {it: _Restorer(sources[it], draft.base, draft.files, times) for it in sources}
        # A folder goes before what lies in it.
        for planned in sorted(
            plans, key=lambda planned: (planned.place.path != b".", planned.place.path)
        ):
            for path in (planned.place.path, *planned.companions):
                yield from paced(restorers[planned.source].run(path))
        lines = []
        for source, restorer in restorers.items():
            lines += _rename_warnings(restorer.renames, chosen, source.name)
        yield from paced(times.move_forward())
        yield Mappings()
        yield from draft.catch_up()
        lines[:0] = units.replaced_under_writers(tree, draft.files, users.written(tree))
        users.check_replaceable(tree, draft.files)
        kept_as, more = draft.publish(tree, users, keep_as="before-restore-", cuts_off=True)
        return Published(
            kept_as, lines + _companion_warnings(plans, chosen) + times.warnings() + more
        )

    with ExitStack() as guards:
        sources = {}
        for planned in plans:
            if fs.batch.catalog.get(Kind.SNAPSHOT, planned.source.name) != planned.source:
                problem = "its snapshot was deleted meanwhile: try again"
                raise OSError(errno.EAGAIN, problem, planned.given)
            sources[planned.source] = guards.enter_context(frozen(fs, planned.source))
        return (yield from edit(fs, tree, work))


def _rename_warnings(renames: set[units.Rename], chosen: set[bytes], snapshot: bytes) -> list[str]:
    def is_chosen(path: bytes) -> bool:
        return not chosen.isdisjoint([b".", path, *folders_above(path)])

    lines = []
    for rename in sorted(renames):
        old, new = (f"/{os.fsdecode(path)}" for path in rename)
        if not is_chosen(rename.old_path) and is_chosen(rename.new_path):
            remedy = f"restore {old} from '{os.fsdecode(snapshot)}' too"
            lines.append(f"{old} had been renamed to {new}, and is now in neither place: {remedy}")
        elif not is_chosen(rename.new_path):
            lines.append(f"{old} had been renamed to {new}, which stays: delete it if unwanted")
    return lines


def _companion_warnings(plans: list[PlannedPath], chosen: set[bytes]) -> list[str]:
    unasked = chosen - {planned.place.path for planned in plans if planned.is_needed}
    return [
        f"/{os.fsdecode(path)} is part of the same database, so it is as it was then too"
        for planned in plans
        for path in planned.companions
        if planned.is_needed and path in unasked
    ]


def _plan_path(
    fs: FileSystem, root: FileTree, path: bytes, snapshot: bytes | None
) -> Generator[None, None, PlannedPath]:
    place = place_of(fs, root, path)
    if place.tree.kind is Kind.SNAPSHOT:
        if snapshot not in (None, place.tree.name):
            raise OSError(errno.EINVAL, "it lies in another snapshot: give its path in the tree")
        snapshot, place = place.tree.name, TreePath(root, place.path)
    if snapshot is None:
        is_database = units.database_files(place.path, place.tree)
        unit = databases.unit_of(place.path) if is_database else []
        source, is_needed = (yield from newest_other(fs, place, unit)), True
        companions = _companions_of(place, FileTree(fs.batch, source))
    else:
        try:
            tree = require_whole(fs, snapshots.open_tree(fs, Kind.SNAPSHOT, snapshot))
        except OSError as error:
            error.filename = snapshot
            raise
        if not find(ImageTree(tree), place.path):
            name = printable(snapshot)
            raise OSError(errno.ENOENT, f"snapshot '{name}' lacks it: see `fusefs log`")
        source, is_needed, companions = tree.record, False, _companions_of(place, tree)
        with frozen(fs, tree) as old, frozen(fs, place.tree) as new:
            trees = ImageTree(old), ImageTree(new)
            for each in (place.path, *companions):
                is_needed = is_needed or not (yield from same_at(*trees, each))
    existed = find(ImageTree(place.tree), place.path) is not None
    return PlannedPath(path, place, source, is_needed, existed, companions)


def _companions_of(place: TreePath, source: FileTree) -> list[bytes]:
    files = units.database_files(place.path, source, place.tree)
    return [file for file in files if file != place.path]


class _Times:
    """The modification times of the restored files, by which `make` decides what to build."""

    def __init__(self, tree: FileTree, touch: bool) -> None:
        self.touch = touch
        self._tree = tree
        self._files: list[tuple[int, bool, int]] = []  # Old time, whether unchanged, and number.
        self._gone_back = 0

    def note(self, old: Inode, number: int, replaced_ns: int | None, *, is_same: bool) -> None:
        if self.touch:
            self._files.append((old.mtime_ns, is_same, number))
        elif is_same:
            if (inode := self._tree.inode(number)).mtime_ns != old.mtime_ns:
                attributes.change(self._tree, inode, mtime_ns=old.mtime_ns)
        elif replaced_ns is not None and old.mtime_ns <= replaced_ns:  # The clock is coarse.
            self._gone_back += 1

    def move_forward(self) -> Generator[None, None, None]:
        """An unchanged file moves too if it was newer than a changed one, to keep their order."""
        first_ns = min((old_ns for old_ns, is_same, _ in self._files if not is_same), default=None)
        time_ns = 0
        for old_ns, files in groupby(sorted(self._files), lambda file: file[0]):
            time_ns = max(now_ns(), time_ns) + 1  # The clock may not have ticked since a build.
            for _, _, number in files if first_ns is not None and old_ns >= first_ns else ():
                if inode := self._tree.find(number):
                    attributes.change(self._tree, inode, mtime_ns=time_ns)
                yield

    def warnings(self) -> list[str]:
        files = f"{self._gone_back:,} file{'s' * (self._gone_back != 1)}"
        line = (
            f"the modification time of {files} went back, so a build may miss the change: touch "
            "what was restored, or next time ask for that with --touch"
        )
        return [line] if self._gone_back else []


class _Restorer:
    def __init__(self, source: FileTree, before: FileTree, tree: FileTree, times: _Times) -> None:
        self.renames: set[units.Rename] = set()  # Since the source, of what comes or goes.
        self._noted: set[int] = set()  # Files with several names, all looked at with the first.
        self._times = times
        self._source = source
        self._before = before  # The tree as it was, all stored, which comparing needs.
        self._tree = tree
        self._reader, self._writer = ImageTree(source), ImageWriter(tree)
        self._copier = Copier(self._reader, self._writer)
        self._locators = Locator(source), Locator(before)

    def run(self, path: bytes) -> Generator[object, None, None]:
        if path == b".":
            yield from self._fill(ROOT, ROOT)
            return
        old, new, made = self._source.inode(ROOT), ROOT, []
        for folder in folders_above(path):
            name = folder.rpartition(b"/")[2]
            old = namespace.require(self._source, old, name)
            present = namespace.lookup(self._tree, self._tree.inode(new), name)
            if present and not present.is_directory:
                raise OSError(errno.ENOTDIR, "it is a folder no more: restore or move it", folder)
            if not present:
                self._note_renames(old)
            new = present.number if present else (yield from self._copy(old, new, name))
            made += [] if present else [(old.number, new)]
        name = path.rpartition(b"/")[2]
        if not namespace.lookup(self._source, old, name):  # A database's side file.
            if namespace.lookup(self._tree, self._tree.inode(new), name):
                yield from self._remove(new, name)
            return
        old = namespace.require(self._source, old, name)
        new = yield from self._put(old, new, name)
        if old.is_directory:
            yield from self._fill(old.number, new)
        for old_number, new in made:
            self._copier.copy_attributes(self._source.inode(old_number), self._tree.inode(new))

    def _fill(self, old_number: int, new_number: int) -> Iterator[object]:
        source, tree = self._source, self._tree
        stack = [(old_number, new_number)]
        while stack:
            old_number, new_number = stack.pop()
            old = source.inode(old_number)
            for name in self._writer.names(tree.inode(new_number)):
                if not namespace.lookup(source, old, name):
                    yield from self._remove(new_number, name)
                yield None
            for name in self._reader.names(old):
                child = namespace.require(source, old, name)
                number = yield from self._put(child, new_number, name)
                if child.is_directory:
                    stack.append((child.number, number))
            if not (is_same := (yield from self._is_same(old, new_number))):
                self._copier.copy_attributes(old, tree.inode(new_number))
            self._times.note(old, new_number, None, is_same=is_same)

    def _put(self, old: Inode, directory: int, name: bytes) -> Generator[object, None, int]:
        """Give a name its old file, or a folder that is yet to be filled."""
        yield None
        tree, linked = self._tree, self._copier.linked
        present = namespace.lookup(tree, tree.inode(directory), name)
        # An output may have been built since it came here, however old its modification time is.
        replaced_ns = max(present.mtime_ns, present.ctime_ns) if present else None
        if not present or present.number != old.number:
            self._note_renames(old)
        if present and present.is_directory and old.is_directory:
            return present.number
        if old.nlink > 1 and not old.is_directory and old.number not in linked:
            survivor = tree.find(old.number)
            if survivor and survivor.nlink and (yield from self._is_same(old, old.number)):
                linked[old.number] = old.number
        if present and old.number in linked:
            if present.number == linked[old.number]:
                return present.number
        elif present and old.nlink == 1 and (yield from self._is_same(old, present.number)):
            self._times.note(old, present.number, None, is_same=True)
            return present.number
        if present:
            yield from self._remove(directory, name)
        if old.number in linked and not ((copy := tree.find(linked[old.number])) and copy.nlink):
            del linked[old.number]  # It had moved, and its new name has just been removed.
        number = yield from self._copy(old, directory, name)
        if not old.is_directory:
            self._times.note(old, number, replaced_ns, is_same=False)
        return number

    def _note_renames(self, inode: Inode) -> None:
        if inode.number not in self._noted:
            self.renames.update(units.renames(*self._locators, inode.number))
        if inode.nlink > 1 and not inode.is_directory:
            self._noted.add(inode.number)

    def _is_same(self, old: Inode, number: int) -> Generator[None, None, bool]:
        stored = self._before.find(number)
        if stored is None:
            return False
        return (yield from same(self._reader, old, ImageTree(self._before), stored))

    def _copy(self, old: Inode, directory: int, name: bytes) -> Generator[object, None, int]:
        copy = yield from self._copier.copy_one(old, self._tree.inode(directory), name)
        return copy.number

    def _remove(self, directory: int, name: bytes) -> Iterator[object]:
        folder = self._tree.inode(directory)
        return remove(self._writer, folder, name, lambda inode, *_: self._note_renames(inode))
