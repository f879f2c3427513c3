"""Rollback and promotion: a writable tree takes the state of another, and its own is kept."""

import errno

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, units
from fusefs.fs.history.change_times import mark_changes
from fusefs.fs.history.lazy import require_alike
from fusefs.fs.history.merging import conflicts_in
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree.draft import Draft, Published
from fusefs.fs.tree.users import NOBODY, Users
from fusefs.jobs import Steps

NOT_MARKED = (
    "the image is too full or damaged to give each restored file a new change time, so an "
    "incremental backup may miss some: make the next backup a full one"
)


def replace(
    fs: FileSystem, tree: FileTree, source: FileTree, users: Users = NOBODY
) -> Steps[Published]:
    """Roll back to a snapshot, or promote a branch, which is then a branch no more."""
    is_branch = source.kind is Kind.BRANCH

    def check() -> None:
        if is_branch:
            users.check_unused(source)
        users.check_replaceable(tree, source)

    require_alike(fs, tree, source)
    check()
    with fs.using(source), Draft(fs, source, settles=True) as draft:
        for path in (yield from conflicts_in(fs, draft.base)) if is_branch else ():
            raise OSError(errno.EBUSY, "an update left a conflict there: settle it first", path)
        is_marked = yield from mark_changes(fs, tree, draft)
        check()
        records: bases.Records
        written = units.paths_of(tree, users.written(tree) if is_branch else ())
        if is_branch:
            gone = source.record, *bases.of_trees(fs, [source.record.tree_id])
            records = {record.key: None for record in gone}
            records |= bases.after_promotion(fs, source.record)
        else:
            records = bases.after_rollback(fs, tree.record, source.record)
        kept_as, warnings = draft.publish(
            tree,
            users,
            keep_as="before-promote-" if is_branch else "before-rollback-",
            records=records,
        )
    if is_branch:
        users.deleted(source)
    fs.commit()
    warnings += map(units.cut_off, written)
    return Published(kept_as, warnings + [NOT_MARKED] * (not is_marked))
