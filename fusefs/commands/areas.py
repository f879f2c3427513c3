"""What a live trial asks of its lazy branch. `tops` are its areas' paths, the folder's first."""

import errno
from typing import TYPE_CHECKING

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.trees import delete_all
from fusefs.jobs import Mappings, Steps, paced

if TYPE_CHECKING:
    from fusefs.transfer.mirror.path_tree import PathTree
    from fusefs.transfer.mirror.workspace import Workspace


def _pair(
    workspace: "Workspace", name: bytes, since: bytes = b""
) -> "Steps[tuple[PathTree, PathTree]]":
    """A lazy tree, and before it its base, or its earlier state `since`."""
    from fusefs.fs.history import lazy_pairs
    from fusefs.fs.history.locate import named_tree
    from fusefs.transfer.mirror.path_tree import PathTree

    fs, tree = workspace.fs, named_tree(workspace.fs, name)
    if since:
        old, new = yield from lazy_pairs.comparable(fs, workspace, named_tree(fs, since), tree)
        return PathTree(old), PathTree(new)
    if not (base := fs.host_base(tree)):
        raise OSError(errno.EINVAL, "it depends on no folder", name)
    return workspace.frozen(base), workspace.frozen(tree)


@command(Access.READ)
def has_live_changes(context: Context, name: bytes) -> Steps[bool]:
    from fusefs.transfer.mirror import changes
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        trees = yield from _pair(workspace, name)
        paths = yield from paced(changes.touched(*trees))
        return (yield from paced(changes.any_matters(paths, *trees)))


@command(Access.READ)
def find_crossings(
    context: Context, name: bytes, tops: list[bytes], folders_only: bool
) -> Steps[list[bytes]]:
    from fusefs.transfer.mirror import areas
    from fusefs.transfer.mirror.path_tree import check_paths
    from fusefs.transfer.mirror.workspace import Workspace

    yield from paced(check_paths(tops))
    with Workspace(context.fs) as workspace:
        old, new = yield from _pair(workspace, name)
        return (yield from paced(areas.crossings(old, new, tops, folders_only=folders_only)))


@command(Access.WRITE)
def split_areas(
    context: Context, name: bytes, since: bytes, tops: list[bytes], save_as: list[bytes]
) -> Steps[None]:
    """Make two plain snapshots of each area, the old and the new, in place of any earlier ones."""
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.copy import in_steps
    from fusefs.transfer.mirror import areas
    from fusefs.transfer.mirror.path_tree import check_paths
    from fusefs.transfer.mirror.workspace import Workspace

    yield from paced(check_paths(tops))
    yield Mappings()
    with Workspace(context.fs) as workspace:
        pair = yield from _pair(workspace, name, since)
        sides = ((top, tree) for top in tops for tree in pair)
        views = []
        for top, tree in sides:
            if top != tops[0]:
                made = workspace.draft_of(None)
                writes = areas.extract(tree, pair[0], top, tops, made)
            else:
                made = workspace.draft_of(tree)
                writes = areas.lift(tree, pair[0], top, made) if top else iter(())
            yield from (None for _ in in_steps(writes))
            views.append(made)
        if earlier := [it for it in save_as if context.fs.tree(Kind.SNAPSHOT, it)]:
            delete_all(context, "snapshot", earlier)
        for view, snapshot in zip(views, save_as, strict=False):
            snapshots.take(context.fs, snapshot, view, if_changed=False, automatic=False)
        context.fs.commit()


@command(Access.WRITE)
def leave_rest(
    context: Context,
    name: bytes,
    kept: list[bytes],
    tops: list[bytes],
    base_as: bytes,
    tree_as: bytes,
    back_to: bytes = b"",
) -> Steps[None]:
    """Make plain snapshots of a lazy tree, and of a base against which `kept` are no changes.

    With `back_to` they are changes again, from what the base of that lazy tree has there.
    """
    from fusefs.fs.tree.copy import in_steps
    from fusefs.transfer.mirror import areas
    from fusefs.transfer.mirror.path_tree import check_paths
    from fusefs.transfer.mirror.workspace import Workspace

    yield from paced(check_paths(kept))
    with Workspace(context.fs) as workspace:
        old, new = yield from _pair(workspace, name)
        source = (yield from _pair(workspace, back_to))[0] if back_to else new
        kept = [path for path in kept if path not in tops or source.is_folder(path)]
        base = workspace.draft_of(old)
        yield from (None for _ in in_steps(areas.take_over(source, kept, old, base)))
        workspace.save(workspace.frozen(base), base_as)
        workspace.save(workspace.frozen(workspace.draft_of(new)), tree_as)


@command(Access.READ)
def list_copies(context: Context, base: bytes) -> Steps[list[bytes]]:
    """The outermost paths of a frozen base at which its trial does not see the host."""
    from fusefs.transfer.mirror import areas
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        return (yield from paced(areas.copies(workspace.named(base))))


@command(Access.WRITE)
def thaw_lazy(
    context: Context, folder: bytes, old: bytes, new: bytes, branch: bytes, start: bytes
) -> None:
    """Make a lazy branch of two plain snapshots, and a snapshot of it without its changes."""
    from fusefs.fs.history import lazy, snapshots
    from fusefs.fs.history.locate import named_tree
    from fusefs.fs.records.catalog import Kind

    fs = context.fs
    base, tree = named_tree(fs, old), named_tree(fs, new)
    lazy.thaw(fs, branch, folder, base, tree)
    snapshots.create(fs, Kind.SNAPSHOT, start, lazy.thaw(fs, start, folder, base, base))
    snapshots.delete(fs, Kind.BRANCH, start)


@command(Access.WRITE)
def create_empty_branch(context: Context, name: bytes) -> None:
    from fusefs.fs.records.catalog import Kind
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        workspace.save(workspace.frozen(workspace.draft_of(None)), name, Kind.BRANCH)
