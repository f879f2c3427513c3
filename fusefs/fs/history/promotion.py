"""What the main tree loses when a branch takes its place.

The branch's base tells. Where it recorded none, an inode that is older than the branch has a lower
number, and one that the branch has not touched has a change time from before the branch was made.
"""

import os
import stat
from collections.abc import Generator
from contextlib import ExitStack
from typing import TypedDict

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, snapshots
from fusefs.fs.history.folding import Folding
from fusefs.fs.history.lazy import require_whole
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.diff import PathChange, changes
from fusefs.fs.tree.image import ImageTree, differing_inodes, frozen
from fusefs.fs.tree.resolve import Finder
from fusefs.fs.tree.same import same

_INODES_PER_STEP = 128
_FATES = {
    "A": "gained, is deleted",
    "M": "changed, loses that change",
    "D": "deleted, comes back",
    "R": "renamed, gets its old name",
}


class Losses(TypedDict):
    """A line for each path."""

    work: list[str]  # Of the main tree since the branch was made.
    deletions: list[str]  # Which the branch seems to have made.


def losses(fs: FileSystem, tree: FileTree) -> Generator[None, None, Losses]:
    require_whole(fs, tree)
    with frozen(fs, tree) as branch, frozen(fs, fs.main) as main, ExitStack() as stack:
        recorded = bases.get(fs, tree.record.tree_id)
        state = recorded.state if recorded else (yield from _earliest_source(fs, branch))
        base = state and stack.enter_context(frozen(fs, state))
        work, doubtful, deletions = Folding(1), Folding(1), Folding(1)
        trees = ImageTree(branch), ImageTree(main)
        finders = list(map(Finder, trees))
        in_base = base and Finder(ImageTree(base))
        for count, change in enumerate(changes(*trees), 1):
            if change is None:
                yield
                continue
            theirs, ours = (finder.find(change.path) for finder in finders)
            old = in_base.find(change.path) if in_base else None
            if not recorded and _is_main_work(branch, theirs, ours, change):
                work.add(change)
            elif base and (yield from _is_since_base(base, main, change, old, theirs, ours)):
                (work if recorded else doubtful).add(change)
            elif change.status == "A":
                deletions.add(change)
            if not count % _INODES_PER_STEP:
                yield
    return Losses(
        work=[
            f"{_subject(*item)}, which the main tree {verb} {_FATES[item[0].status]}"
            for verb, found in (("has", work), ("may have", doubtful))
            for item in found.rows()
        ],
        deletions=[
            f"{_subject(*item)}, which the branch lacks, is deleted" for item in deletions.rows()
        ],
    )


def _is_since_base(
    base: FileTree,
    main: FileTree,
    change: PathChange,
    old: Inode | None,
    theirs: Inode | None,
    ours: Inode | None,
) -> Generator[None, None, bool]:
    """The change leads from the branch to the main tree, and a deletion has the branch's path."""
    if change.status == "D":
        is_gone = theirs and base.find(theirs.number) and not main.find(theirs.number)
        return bool(is_gone or (old and not ours))
    if change.status == "R":
        return not (old and ours and old.number == ours.number)
    old = old or (base.find(ours.number) if ours and change.status == "M" else None)
    return not (old and ours and (yield from same(ImageTree(base), old, ImageTree(main), ours)))


def _is_main_work(
    branch: FileTree, theirs: Inode | None, ours: Inode | None, change: PathChange
) -> bool:
    """The change leads from the branch to the main tree, which have these at its path."""
    made = branch.record
    if change.status == "D" or ours is None:
        return theirs is not None and theirs.number < made.tree_id
    if change.status == "A":
        return ours.number > made.tree_id or ours.ctime_ns > made.created_ns
    theirs = branch.find(ours.number) or theirs
    return ours.ctime_ns > made.created_ns or (theirs is not None and _is_untouched(branch, theirs))


def _is_untouched(branch: FileTree, inode: Inode) -> bool:
    return inode.number < branch.record.tree_id and inode.ctime_ns < branch.record.created_ns


def _earliest_source(fs: FileSystem, branch: FileTree) -> Generator[None, None, TreeRecord | None]:
    """The oldest snapshot that the branch may have started from."""
    for record in snapshots.records(fs, Kind.SNAPSHOT):
        if record.tree_id > branch.record.tree_id:
            break
        if fs.batch.catalog.get(record.kind, record.name) == record:
            with frozen(fs, record) as snapshot:
                if (yield from _may_be_start_of(snapshot, branch)):
                    is_still_there = fs.batch.catalog.get(record.kind, record.name) == record
                    return record if is_still_there else None
        yield
    return None


def _may_be_start_of(snapshot: FileTree, branch: FileTree) -> Generator[None, None, bool]:
    for count, (number, _) in enumerate(differing_inodes(snapshot.stored, branch.stored), 1):
        if (inode := branch.find(number)) and _is_untouched(branch, inode):
            return False
        if inode and number < branch.record.tree_id and not snapshot.find(number):
            return False
        if not count % _INODES_PER_STEP:
            yield
    return True


def _subject(change: PathChange, files: int) -> str:
    is_folder = stat.S_ISDIR(change.new_mode or change.old_mode or 0)
    within = f" with {files:,} file{'s' * (files != 1)}" if files else ""
    return os.fsdecode(change.path) + "/" * is_folder + within
