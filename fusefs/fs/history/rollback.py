"""Rollback and promotion: a writable tree takes the state of another, and its own is kept."""

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.change_times import mark_changes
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

    check()
    with fs.using(source), Draft(fs, source, settles=True) as draft:
        is_marked = yield from mark_changes(fs, tree, draft)
        check()
        kept_as, warnings = draft.publish(
            tree,
            users,
            keep_as="before-promote-" if is_branch else "before-rollback-",
            records={source.record.key: None} if is_branch else {},
        )
    if is_branch:
        users.deleted(source)
    fs.commit()
    return Published(kept_as, warnings + [NOT_MARKED] * (not is_marked))
