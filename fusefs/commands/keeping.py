"""What a keep, an undo and an update ask of a folder's image. Each is the one merge.

`old` is the tree that changes were made to, and `new` has them. The main tree mirrors the folder,
unless a `mirror` is named: that is a branch with only the paths that the merge reads.
"""

from typing import Any, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.merging import (
    ConflictFacts,
    MergedPath,
    MergeFacts,
    list_changes,
    list_conflicts,
    list_unsettled,
    settled_by_lines,
)
from fusefs.jobs import Steps, paced


class MergeScope(TypedDict):
    paths: list[bytes]  # To merge.
    alone: list[bytes]  # To mirror first.
    whole: list[bytes]  # To mirror with all below them.


class _KeepActions(TypedDict):
    actions: list[tuple[bytes, str, bytes, dict[str, Any]]]
    paths: list[bytes]  # Those of the folder that change.
    staying: list[bytes]  # Folders that would go, if they held nothing else.
    matters: bool  # Whether the chosen changes are worth an undo.
    rest: list[bytes]  # The paths that were not chosen.


class ForcedPlan(_KeepActions):
    conflicts: list[tuple[bytes, str]]


class KeepPlan(_KeepActions):
    changes: list[MergedPath]
    conflicts: list[ConflictFacts]
    mergeable: list[bytes]  # The conflicts that merging lines would settle.
    may_have_moved: bool  # Whether files are gone that a mirror of the whole folder might find.


@command(Access.READ)
def merge_scope(
    context: Context, old: bytes, new: bytes, paths: list[bytes] | None
) -> Steps[MergeScope]:
    """The paths to merge are all that changed, unless they are given."""
    from fusefs.transfer.mirror import changes
    from fusefs.transfer.mirror.path_tree import check_paths
    from fusefs.transfer.mirror.workspace import Workspace

    yield from paced(check_paths(paths or ()))
    with Workspace(context.fs) as workspace:
        trees = workspace.named(old), workspace.named(new)
        if paths is None:
            paths = yield from paced(changes.touched(*trees))
        alone, whole = yield from paced(changes.scope(paths, *trees))
    return {"paths": paths, "alone": [*alone], "whole": [*whole]}


@command(Access.READ)
def find_renames(context: Context, old: bytes, new: bytes) -> Steps[list[tuple[bytes, bytes]]]:
    from fusefs.transfer.mirror import changes
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        trees = workspace.named(old), workspace.named(new)
        paths = yield from paced(changes.touched(*trees))
        return (yield from paced(changes.renames(paths, *trees)))


@command(Access.READ)
def find_unsettled(context: Context, old: bytes, new: bytes) -> Steps[list[ConflictFacts]]:
    from fusefs.fs.tree.merge import unsettled
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        return list_unsettled((yield from unsettled(workspace.named(old), workspace.named(new))))


@command(Access.WRITE)
def plan_keep(
    context: Context,
    old: bytes,
    new: bytes,
    paths: list[bytes],
    chosen: list[bytes],
    left_out: list[bytes],
    save_as: list[bytes],
    inexact: list[bytes],
    merges_lines: bool = False,
    force: bool = False,
    is_whole: bool = False,
    is_undo: bool = False,
    mirror: bytes = b"",
) -> Steps[KeepPlan]:
    """Merge those of `paths` that lie in any of `chosen`. Conflicts give no actions, but by force.

    `save_as` names snapshots to make of the folder before and after. The actions copy from the
    second. The mirror must have what `merge_scope` asked for, or if it `is_whole` all the folder.
    """
    from fusefs.fs.tree.merge import Rules, Side, merge
    from fusefs.transfer.mirror import changes
    from fusefs.transfer.mirror.actions import FolderActions
    from fusefs.transfer.mirror.path_tree import check_paths
    from fusefs.transfer.mirror.sides import FolderSide, Part
    from fusefs.transfer.mirror.workspace import Workspace

    yield from paced(check_paths([*paths, *chosen, *left_out]))
    with Workspace(context.fs) as workspace:
        base, tried = workspace.named(old), workspace.named(new)
        part, folder = Part(base, tried), FolderSide(workspace, base, mirror, inexact)
        theirs = yield from part.tree(workspace, paths, chosen, left_out)
        alone, whole = yield from paced(changes.scope(paths, base, tried))
        yield from paced(folder.look(alone, {b""} if is_whole else whole))
        spared = set(left_out)
        if is_undo:
            spared |= yield from paced(folder.hide_additions(theirs, alone))
        ours = yield from folder.tree()
        prefer = Side.THEIRS if force else Side.OURS
        plan = yield from merge(base, ours, theirs, Rules(merges_lines, not merges_lines, prefer))
        conflicts, mergeable, after, actions = plan.conflicts, list[bytes](), ours, None
        if force or not conflicts:
            after = yield from workspace.merged(plan, ours, theirs)
            actions = FolderActions(ours, after)
            yield from paced(actions.find(spared))
            for tree, name in zip((ours, after), save_as, strict=False):
                workspace.save(tree, name)
        elif not (merges_lines or is_undo):
            remaining = (yield from merge(base, ours, theirs)).conflicts
            mergeable = settled_by_lines(conflicts, remaining)
            conflicts = sorted({it.path: it for it in [*conflicts, *remaining]}.values())
        listed = list_conflicts(conflicts, "the folder", "the trial")
        for facts, conflict in zip(listed, conflicts, strict=True) if is_undo else ():
            facts["reason"] = f"since the keep, the folder {conflict.ours}"
        return KeepPlan(
            actions=actions.actions if actions else [],
            paths=sorted(actions.paths) if actions else [],
            staying=actions.staying if actions else [],
            matters=part.matters,
            rest=part.rest,
            changes=(yield from paced(list_changes(plan))),
            conflicts=listed,
            mergeable=mergeable,
            may_have_moved=folder.lacks_files,
        )


@command(Access.WRITE)
def plan_merge(
    context: Context,
    old: bytes,
    new: bytes,
    paths: list[bytes],
    chosen: list[bytes],
    left_out: list[bytes],
) -> Steps[ForcedPlan]:
    """For clients of version 1.1. They copy from `new`, which is right while no lines merge."""
    request = plan_keep(old, new, paths, chosen, left_out, [], [], force=True)
    plan = yield from request.steps(context)
    return ForcedPlan(
        actions=plan["actions"],
        paths=plan["paths"],
        staying=plan["staying"],
        matters=plan["matters"],
        rest=plan["rest"],
        conflicts=[(it["path"], it["reason"]) for it in plan["conflicts"]],
    )


@command(Access.WRITE)
def update_trial(
    context: Context,
    old: bytes,
    new: bytes,
    label: bytes,
    base: bytes,
    branch: bytes,
    branch_if_conflicts: bytes,
    mirror: bytes = b"",
    alone: list[bytes] | None = None,
    whole: list[bytes] | None = None,
) -> Steps[MergeFacts]:
    """Make a `branch` with the changes of the trial and of the folder, and its `base`."""
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.merge import Rules, merge
    from fusefs.transfer.mirror.sides import FolderSide, with_new_times
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        start, ours = workspace.named(old), workspace.named(new)
        folder = FolderSide(workspace, start, mirror)
        yield from paced(folder.look({*(alone or ())}, {b""} if whole is None else {*whole}))
        theirs = yield from folder.tree()
        plan = yield from merge(start, ours, theirs, Rules(labels=(b"trial " + label, b"folder")))
        merged = yield from workspace.merged(plan, ours, theirs)
        merged, theirs = yield from with_new_times(workspace, plan, merged, theirs)
        workspace.save(theirs, base)
        workspace.save(merged, branch_if_conflicts if plan.conflicts else branch, Kind.BRANCH)
        return {
            "changes": (yield from paced(list_changes(plan))),
            "conflicts": list_conflicts(plan.conflicts, "the trial", "the folder"),
            "snapshot": None,
            "warnings": [],
        }
