"""Requests about snapshots and branches. A kind is "snapshot" or "branch"."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from fusefs.control.steps import Context, Mappings, Output, Steps
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.rollback import NOT_MARKED, Replaced
from fusefs.fs.history.rollback import promote as promote_branch
from fusefs.fs.history.rollback import rollback as roll_tree_back
from fusefs.fs.records.catalog import Kind


def open_tree(fs: FileSystem, kind: Kind, name: bytes) -> FileTree:
    """The error for a missing tree names it."""
    try:
        return snapshots.open_tree(fs, kind, name)
    except FileNotFoundError as error:
        error.filename = name
        raise


def list_trees(context: Context, kind: str) -> list[dict[str, Any]]:
    records = snapshots.records(context.fs, Kind[kind.upper()])
    return [
        {"name": record.name, "created_ns": record.created_ns, "files": record.files}
        for record in records
    ]


def create_snapshot(context: Context, name: bytes, branch: bytes | None) -> Steps[None]:
    yield Mappings()
    fs = context.fs
    source = fs.main if branch is None else open_tree(fs, Kind.BRANCH, branch)
    snapshots.create(fs, Kind.SNAPSHOT, name, source)


def create_branch(context: Context, name: bytes, snapshot: bytes | None) -> Steps[None]:
    yield Mappings()
    fs = context.fs
    source = fs.main if snapshot is None else open_tree(fs, Kind.SNAPSHOT, snapshot)
    snapshots.create(fs, Kind.BRANCH, name, source)


def delete_tree(context: Context, kind: str, name: bytes) -> None:
    tree = open_tree(context.fs, Kind[kind.upper()], name)
    context.mount.check_unused(tree)
    snapshots.delete(context.fs, tree.kind, name)
    context.mount.deleted(tree)


def rollback(context: Context, name: bytes) -> Steps[bytes]:
    """Like `promote`, it outputs a line for each warning, and returns the snapshot that it made."""
    return rollback_branch(context, name, None)


def rollback_branch(context: Context, name: bytes, branch: bytes | None) -> Steps[bytes]:
    yield Mappings()
    fs = context.fs
    tree = fs.main if branch is None else open_tree(fs, Kind.BRANCH, branch)
    context.mount.check_replaceable(tree, open_tree(fs, Kind.SNAPSHOT, name))
    return (yield from _replace(context, tree, partial(roll_tree_back, fs, name, tree)))


def promote(context: Context, name: bytes) -> Steps[bytes]:
    yield Mappings()
    fs = context.fs
    branch = open_tree(fs, Kind.BRANCH, name)
    context.mount.check_unused(branch)
    context.mount.check_replaceable(fs.main, branch)

    def replace() -> Replaced:
        try:
            return promote_branch(fs, name)
        finally:
            if branch.deleted:
                context.mount.deleted(branch)

    return (yield from _replace(context, fs.main, replace))


def _replace(context: Context, tree: FileTree, replace: Callable[[], Replaced]) -> Steps[bytes]:
    orphans = list(tree.orphans)
    replaced = replace()
    kept = snapshots.open_tree(context.fs, Kind.SNAPSHOT, replaced.kept_as)
    warnings = context.mount.replaced(tree, kept.record, orphans)
    if not replaced.is_marked:
        warnings.append(NOT_MARKED)
    for line in warnings:
        yield Output(os.fsencode(line))
    return replaced.kept_as
