"""Merging branches, and how far each has gone from the main tree."""

import os
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING, NotRequired, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.trees import TreeFacts, describe_tree
from fusefs.jobs import Steps, paced

if TYPE_CHECKING:
    from fusefs.fs.history.merging import Merge, Merged
    from fusefs.fs.tree.merge import Conflict, Plan

_UNSETTLED = "unsettled"


class BranchFacts(TreeFacts):
    ahead: int | None  # Paths changed since its base. None if it has none.
    behind: int | None


class MergedPath(TypedDict):
    status: str
    path: bytes
    old_path: bytes | None
    merged: bool  # Whether it has lines from both sides.


class ConflictFacts(TypedDict):
    path: bytes
    kind: str
    reason: str
    mergeable: NotRequired[bool]  # Of a push: whether merging lines would settle it.


class MergeFacts(TypedDict):
    changes: list[MergedPath]
    conflicts: list[ConflictFacts]
    snapshot: bytes | None  # Of the old state, if anything was done.
    warnings: list[str]


@command(Access.WRITE_IF_POSSIBLE, about_image=True)
def list_branch_sizes(context: Context) -> Steps[list[BranchFacts]]:
    from fusefs.fs.history.held_space import base_bytes

    sizes = yield from base_bytes(context.fs)
    found = yield from list_branches().steps(context)
    for facts in found:
        facts["base_bytes"] = sizes.get(facts["name"], 0)
    return found


@command(Access.READ, about_image=True)
def list_branches(context: Context) -> Steps[list[BranchFacts]]:
    from fusefs.fs.history import snapshots
    from fusefs.fs.history.merging import distances
    from fusefs.fs.records.catalog import Kind
    from fusefs.storage.errors import DamageError, OriginError

    fs, found = context.fs, []
    for record in snapshots.records(fs, Kind.BRANCH):
        if branch := fs.tree(Kind.BRANCH, record.name):
            try:
                counts = yield from distances(fs, branch)
            except (DamageError, OriginError):
                counts = None
            ahead, behind = counts or (None, None)
            found.append(BranchFacts(**describe_tree(record), ahead=ahead, behind=behind))
    return found


@command(Access.READ)
def plan_branch_merge(
    context: Context, source: bytes | None, into: bytes | None, base: bytes | None, prefer: str
) -> Steps[MergeFacts]:
    merge = _merge(context, source, into, base, prefer)
    return (yield from _facts(merge, (yield from merge.preview())))


@command(Access.WRITE)
def merge_branch(
    context: Context, source: bytes | None, into: bytes | None, base: bytes | None, prefer: str
) -> Steps[MergeFacts]:
    """None is the main tree, so an update has no `source`. `prefer` is a side, or empty."""
    merge = _merge(context, source, into, base, prefer)
    return (yield from _facts(merge, (yield from merge.run(context.mount))))


def is_unsettled(facts: MergeFacts) -> bool:
    return any(conflict["kind"] == _UNSETTLED for conflict in facts["conflicts"])


def _merge(
    context: Context, source: bytes | None, into: bytes | None, base: bytes | None, prefer: str
) -> "Merge":
    from fusefs.fs.history.lazy import require_whole
    from fusefs.fs.history.merging import Merge
    from fusefs.fs.tree.merge import Side

    fs = context.fs
    theirs, ours = context.branch(source), context.branch(into)
    snapshot = None if base is None else context.snapshot(base)
    for tree in filter(None, (theirs, ours, snapshot)):
        require_whole(fs, tree)
    return Merge(fs, theirs, ours, snapshot, {side.value: side for side in Side}.get(prefer))


def _facts(merge: "Merge", merged: "Merged") -> Steps[MergeFacts]:
    we, they = (
        f"branch '{os.fsdecode(tree.name)}'" if tree.name else "the main tree"
        for tree in (merge.target, merge.source)
    )
    return facts_of(merged, we, they)


def facts_of(merged: "Merged", we: str, they: str) -> Steps[MergeFacts]:
    conflicts = list_conflicts(merged.plan.conflicts, we, they)
    return {
        "changes": (yield from paced(list_changes(merged.plan))),
        "conflicts": conflicts + list_unsettled(merged.unsettled),
        "snapshot": merged.kept_as or None,
        "warnings": [*merged.warnings],
    }


def list_changes(plan: "Plan") -> Generator[None, None, list[MergedPath]]:
    found: list[MergedPath] = []
    for change in plan.changes:
        for status, path, old_path, *_ in change.listed():
            is_merged = change.is_merged and status == "M"
            found.append(MergedPath(status=status, path=path, old_path=old_path, merged=is_merged))
        yield
    return sorted(found, key=lambda change: change["path"])


def list_conflicts(conflicts: "Iterable[Conflict]", we: str, they: str) -> list[ConflictFacts]:
    return [
        ConflictFacts(path=it.path, kind=it.kind, reason=f"{we} {it.ours}, and {they} {it.theirs}")
        for it in conflicts
    ]


def settled_by_lines(strict: "list[Conflict]", remaining: "list[Conflict]") -> list[bytes]:
    """The paths of a strict merge's conflicts with none `remaining` at, above or below them."""
    from fusefs.fs.tree.relative_paths import ancestors

    paths = {it.path for it in remaining}
    above = {folder for path in paths for folder in ancestors(path)}
    return [
        it.path
        for it in strict
        if it.path not in above and paths.isdisjoint([it.path, *ancestors(it.path)])
    ]


def list_unsettled(paths: Iterable[bytes]) -> list[ConflictFacts]:
    reason = "an update left this conflict to settle"
    return [ConflictFacts(path=path, kind=_UNSETTLED, reason=reason) for path in paths]
