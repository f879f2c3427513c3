"""Where a merge or a push goes well, and may yet not be what its user meant."""

import os
import stat
from collections.abc import Collection, Generator

from fusefs import origins
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, forking, snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.tree.diff import changes
from fusefs.fs.tree.image import ImageTree, Locator, frozen
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.same import same
from fusefs.fs.tree.users import Users
from fusefs.jobs import paced
from fusefs.storage.location import path_of_file, shown

Doubts = Generator[None, None, list[str]]

_RESETS = (b"before-rollback-", b"before-promote-")


def resets_since(fs: FileSystem, tree: TreeRecord, since_ns: int) -> list[TreeRecord]:
    """The snapshots that rollbacks and promotions of a tree have kept, newest first."""
    return [
        it
        for it in reversed(snapshots.records(fs, Kind.SNAPSHOT))
        if it.name.startswith(_RESETS) and it.source_id == tree.tree_id and it.created_ns > since_ns
    ]


def of_undone_work(fs: FileSystem, base: bases.Base, ours: FileTree) -> Doubts:
    """What the base has counts as merged, even if a rollback has taken it from the target since."""
    for kept in resets_since(fs, ours.record, max(base.joined_ns, base.state.created_ns))[:1]:
        with frozen(fs, kept) as before, frozen(fs, base.state) as shared:
            views = ImageTree(before), ImageTree(shared), ImageTree(ours)
            if path := (yield from paced(_first_undone(*views))):
                name = os.fsdecode(kept.name)
                return [
                    f"a rollback or a promotion undid work that both sides had, as in "
                    f"{os.fsdecode(path)}, and this does not bring that back: `fusefs restore` it "
                    f"from snapshot '{name}'"
                ]
    return []


def _first_undone(
    before: ImageTree, shared: ImageTree, now: ImageTree
) -> Generator[None, None, bytes | None]:
    """A file that has gone, or gone back in time, from the version that the base has."""
    for change in changes(before, now):
        yield
        if not (change and change.status in "DM" and stat.S_ISREG(change.old_mode or 0)):
            continue
        old, common, new = (find(tree, change.path) for tree in (before, shared, now))
        is_undone = not (old and new and new.mtime_ns >= old.mtime_ns)
        if old and common and is_undone and (yield from same(before, old, shared, common)):
            return change.path
    return None


def of_given_base(fs: FileSystem, given: TreeRecord, branch: TreeRecord) -> list[str]:
    """What the main tree gained before that snapshot would count as deleted by the branch."""
    own = bases.get(fs, branch.tree_id)
    is_late = given.created_ns > (own.joined_ns if own else branch.created_ns)
    if given.source_id != bases.MAIN_ID or not is_late or (own and own.state.root == given.root):
        return []
    return [
        f"snapshot '{os.fsdecode(given.name)}' is newer than the start of branch "
        f"'{os.fsdecode(branch.name)}', so what the main tree did in between counts as undone by "
        "the branch: check the list of changes"
    ]


def of_push(fs: FileSystem, base: TreeRecord, users: Users) -> list[str]:
    """A copy of a folder with a fork and its origin in it still pushes to the first origin."""
    with frozen(fs, fs.main) as main, frozen(fs, base) as old:
        found = of_writers(main, old, users.written(fs.main))
    uuid, own = fs.store.header.uuid, path_of_file(fs.store.io)
    origin = forking.origin_of(fs).location()
    for made in origins.places_of(uuid)[:1]:
        if own and own != made and os.path.exists(made):
            found.append(f"this is a copy of {made}, and pushes to its origin, {shown(origin)}")
    if (first := origins.first_origin(uuid)) and first != origin and os.path.exists(first):
        found.append(f"it pushes to {shown(origin)}, which --origin named, and not to {first}")
    return found


def of_writers(source: FileTree, base: FileTree, written: Collection[int]) -> list[str]:
    """Name the files that have changed, and that a program is still writing."""
    locator, paths = Locator(source), list[bytes]()
    for number in written:
        new, old = source.find(number), base.find(number)
        if new and not (old and (old.size, old.mtime_ns) == (new.size, new.mtime_ns)):
            paths += locator.paths(number)
    if not paths:
        return []
    what = os.fsdecode(min(paths)) + f" (and {len(paths) - 1:,} more)" * (len(paths) > 1)
    return [f"{what} is open for writing, and may be half done: do this again once it is closed"]
