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
    from fusefs.fs.history import promotion
    from fusefs.fs.records.catalog import TreeRecord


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


@command(Access.READ, about_image=True)
def list_trees(context: Context, kind: str) -> list[TreeFacts]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    return [describe_tree(record) for record in snapshots.records(context.fs, Kind[kind.upper()])]


@command(Access.WRITE_IF_POSSIBLE)
def list_sizes(context: Context) -> Steps[list[TreeFacts]]:
    from fusefs.fs.history.held_space import exclusive_bytes

    sizes = yield from exclusive_bytes(context.fs)
    return [{**describe_tree(record), "exclusive_bytes": size} for record, size in sizes.items()]


def describe_tree(record: "TreeRecord") -> TreeFacts:
    from fusefs.fs.records.catalog import Kind

    facts = TreeFacts(name=record.name, created_ns=record.created_ns, files=record.files)
    return {**facts, "automatic": record.is_automatic} if record.kind is Kind.SNAPSHOT else facts


@command(Access.WRITE)
def take_snapshot(
    context: Context, name: bytes | None, branch: bytes | None, if_changed: bool, automatic: bool
) -> Steps[TakenSnapshot]:
    from fusefs.fs.history import snapshots

    yield Mappings()
    fs, old_version = context.fs, context.fs.store.header.version
    source = context.branch(branch)
    taken = snapshots.take(fs, name, source, if_changed=if_changed, automatic=automatic)
    fs.commit()
    is_upgraded = fs.store.header.version != old_version
    return {"name": taken.name, "is_new": taken.is_new, "is_upgraded": is_upgraded}


@command(Access.WRITE)
def rename_snapshot(context: Context, old: bytes, new: bytes) -> None:
    from fusefs.fs.history import snapshots

    tree = context.snapshot(old)
    if new != old:
        context.mount.check_unused(tree)
    with _reporting_deletions(context, [tree]):
        snapshots.rename(context.fs, old, new)


@command(Access.WRITE)
def create_snapshot(context: Context, name: bytes, branch: bytes | None) -> Steps[None]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    snapshots.create(context.fs, Kind.SNAPSHOT, name, context.branch(branch))


@command(Access.WRITE)
def create_branch(context: Context, name: bytes, snapshot: bytes | None) -> Steps[None]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    snapshots.create(context.fs, Kind.BRANCH, name, context.snapshot(snapshot))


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

    trees = [context.tree(kind, name) for name in dict.fromkeys(names)]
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

    yield Mappings()
    return (yield from _replace(context, context.branch(branch), context.snapshot(name)))


@command(Access.READ)
def plan_promotion(
    context: Context, name: bytes, is_meant: bool = False
) -> "Steps[promotion.Losses]":
    """If the promotion `is_meant` to follow, what would refuse that refuses this."""
    from fusefs.fs.history import promotion

    yield Mappings()
    branch = context.branch(name)
    if is_meant:
        context.mount.check_unused(branch)
        context.mount.check_replaceable(context.fs.main, branch)
    return (yield from promotion.losses(context.fs, branch))


@command(Access.WRITE)
def promote(context: Context, name: bytes) -> Steps[bytes]:

    yield Mappings()
    return (yield from _replace(context, context.fs.main, context.branch(name)))


def _replace(context: Context, tree: "FileTree", source: "FileTree") -> Steps[bytes]:
    from fusefs.fs.history.rollback import replace

    kept_as, warnings = yield from replace(context.fs, tree, source, context.mount)
    for line in warnings:
        yield Output(os.fsencode(line))
    return kept_as
