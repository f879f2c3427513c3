"""Requests about snapshots and branches. A kind is "snapshot" or "branch"."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NotRequired, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Output, Steps

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem
    from fusefs.fs.history import promotion
    from fusefs.fs.records.catalog import Kind, TreeRecord


class TreeFacts(TypedDict):
    name: bytes
    created_ns: int
    files: int
    automatic: NotRequired[bool]  # Of a snapshot, and not from the first release.
    exclusive_bytes: NotRequired[int]
    base_bytes: NotRequired[int]  # Of a branch.


class TakenSnapshot(TypedDict):
    name: bytes
    is_new: bool
    is_upgraded: bool


def open_tree(fs: "FileSystem", kind: "Kind", name: bytes) -> "FileTree":
    """The error for a missing tree names it."""
    from fusefs.fs.history import snapshots

    try:
        return snapshots.open_tree(fs, kind, name)
    except FileNotFoundError as error:
        error.filename = name
        raise


@command(Access.READ, about_image=True)
def list_trees(context: Context, kind: str) -> list[TreeFacts]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    return [_describe(record) for record in snapshots.records(context.fs, Kind[kind.upper()])]


@command(Access.WRITE_IF_POSSIBLE)
def list_sizes(context: Context) -> Steps[list[TreeFacts]]:
    from fusefs.fs.history.held_space import exclusive_bytes

    sizes = yield from exclusive_bytes(context.fs)
    return [{**_describe(record), "exclusive_bytes": size} for record, size in sizes.items()]


def _describe(record: "TreeRecord") -> TreeFacts:
    from fusefs.fs.records.catalog import Kind

    facts = TreeFacts(name=record.name, created_ns=record.created_ns, files=record.files)
    return {**facts, "automatic": record.is_automatic} if record.kind is Kind.SNAPSHOT else facts


@command(Access.WRITE)
def take_snapshot(
    context: Context, name: bytes | None, branch: bytes | None, if_changed: bool, automatic: bool
) -> Steps[TakenSnapshot]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs, old_version = context.fs, context.fs.store.header.version
    source = fs.main if branch is None else open_tree(fs, Kind.BRANCH, branch)
    taken = snapshots.take(fs, name, source, if_changed=if_changed, automatic=automatic)
    fs.commit()
    is_upgraded = fs.store.header.version != old_version
    return {"name": taken.name, "is_new": taken.is_new, "is_upgraded": is_upgraded}


@command(Access.WRITE)
def rename_snapshot(context: Context, old: bytes, new: bytes) -> None:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    tree = open_tree(context.fs, Kind.SNAPSHOT, old)
    if new != old:
        context.mount.check_unused(tree)
    with _reporting_deletions(context, [tree]):
        snapshots.rename(context.fs, old, new)


@command(Access.WRITE)
def create_snapshot(context: Context, name: bytes, branch: bytes | None) -> Steps[None]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs = context.fs
    source = fs.main if branch is None else open_tree(fs, Kind.BRANCH, branch)
    snapshots.create(fs, Kind.SNAPSHOT, name, source)


@command(Access.WRITE)
def create_branch(context: Context, name: bytes, snapshot: bytes | None) -> Steps[None]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs = context.fs
    source = fs.main if snapshot is None else open_tree(fs, Kind.SNAPSHOT, snapshot)
    snapshots.create(fs, Kind.BRANCH, name, source)


@command(Access.WRITE)
def delete_tree(context: Context, kind: str, name: bytes) -> None:
    """For daemons and clients of the first release."""
    delete_all(context, kind, [name])


@command(Access.WRITE)
def delete_trees(context: Context, kind: str, names: list[bytes]) -> None:
    delete_all(context, kind, names)


def delete_all(context: Context, kind: str, names: list[bytes]) -> None:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    trees = [open_tree(context.fs, Kind[kind.upper()], name) for name in dict.fromkeys(names)]
    for tree in trees:
        context.mount.check_unused(tree)
    with _reporting_deletions(context, trees):
        snapshots.delete(context.fs, Kind[kind.upper()], *names)


@contextmanager
def _reporting_deletions(context: Context, trees: "list[FileTree]") -> Iterator[None]:
    """Even after a failure, which may have been only in making them durable."""
    try:
        yield
    finally:
        for tree in trees:
            if tree.deleted:
                context.mount.deleted(tree)


@command(Access.WRITE)
def rollback(context: Context, name: bytes) -> Steps[bytes]:
    """Like `promote`, it outputs a line for each warning, and returns the snapshot that it made."""
    return rollback_branch(name, None).steps(context)


@command(Access.WRITE)
def rollback_branch(context: Context, name: bytes, branch: bytes | None) -> Steps[bytes]:
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs = context.fs
    tree = fs.main if branch is None else open_tree(fs, Kind.BRANCH, branch)
    return (yield from _replace(context, tree, open_tree(fs, Kind.SNAPSHOT, name)))


@command(Access.READ)
def plan_promotion(
    context: Context, name: bytes, is_meant: bool = False
) -> "Steps[promotion.Losses]":
    """If the promotion `is_meant` to follow, what would refuse that refuses this."""
    from fusefs.fs.history import promotion
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    branch = open_tree(context.fs, Kind.BRANCH, name)
    if is_meant:
        context.mount.check_unused(branch)
        context.mount.check_replaceable(context.fs.main, branch)
    return (yield from promotion.losses(context.fs, branch))


@command(Access.WRITE)
def promote(context: Context, name: bytes) -> Steps[bytes]:
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs = context.fs
    return (yield from _replace(context, fs.main, open_tree(fs, Kind.BRANCH, name)))


def _replace(context: Context, tree: "FileTree", source: "FileTree") -> Steps[bytes]:
    from fusefs.fs.history.rollback import replace

    kept_as, warnings = yield from replace(context.fs, tree, source, context.mount)
    for line in warnings:
        yield Output(os.fsencode(line))
    return kept_as
