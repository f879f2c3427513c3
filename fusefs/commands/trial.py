"""What `run` and `trial` ask of a folder's image, whose main tree mirrors the folder."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Output, Steps, paced
from fusefs.storage import Progress

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree


@command(Access.WRITE, file_count=1)
def mirror_folder(
    context: Context,
    label: bytes,
    removed: list[bytes],
    paths: list[bytes],
    total_bytes: int,
    branch: bytes = b"",
) -> Steps[list[tuple[bytes, int]]]:
    """Copy paths from the client's folder. Returns those that could not be, each with an errno."""
    from fusefs.fs.batch.tree import FileTree
    from fusefs.transfer.folder_reader import read_paths
    from fusefs.transfer.mirror import update
    from fusefs.transfer.mirror.path_tree import check_paths

    (top,) = context.files
    if not stat.S_ISDIR(os.fstat(top).st_mode):
        raise OSError(errno.ENOTDIR, "only a folder can be mirrored")
    yield from paced(check_paths([*removed, *paths]))
    failures: list[tuple[bytes, int]] = []

    def writes(tree: FileTree) -> Iterator[int]:
        failures.clear()
        with closing(read_paths(top, label, paths, failures)) as entries:
            yield from update.update(tree, removed, entries)
        for path, _ in failures:
            yield from update.remove(tree, path)

    yield from _edit(context, context.branch(branch or None), writes, total_bytes)
    return failures


@command(Access.WRITE)
def copy_paths(context: Context, source: bytes, branch: bytes, paths: list[bytes]) -> Steps[None]:
    """Make these paths of a branch equal to those of a snapshot."""
    from fusefs.fs.tree.image import frozen
    from fusefs.transfer.mirror import update
    from fusefs.transfer.mirror.path_tree import check_paths

    yield from paced(check_paths(paths))
    snapshot, tree = context.snapshot(source), context.branch(branch)
    with frozen(context.fs, snapshot) as files:
        yield from _edit(context, tree, lambda draft: update.copy(files, draft, paths), 0)


def _edit(
    context: Context,
    tree: "FileTree",
    writes: "Callable[[FileTree], Iterator[int]]",
    total_bytes: int,
) -> Steps[None]:
    from fusefs.fs.tree.copy import in_steps
    from fusefs.fs.tree.draft import Draft, edit

    def work(draft: Draft) -> Steps[None]:
        yield from (Progress(done, total_bytes) for done in in_steps(writes(draft.files)))
        yield from draft.catch_up()
        draft.publish(tree, context.mount, keep_as="before-refresh-" if draft.has_clashed else "")

    return edit(context.fs, tree, work)


@command(Access.READ)
def count_refusals(context: Context) -> int:
    """How often a change was refused for want of space since the image was mounted."""
    return context.fs.batch.refusal_count


@command(Access.READ)
def has_changes(context: Context, old: bytes, new: bytes) -> Steps[bool]:
    """Whether anything changed that is worth a question."""
    from fusefs.transfer.mirror import changes
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        trees = workspace.named(old), workspace.named(new)
        paths = yield from paced(changes.touched(*trees))
        return (yield from paced(changes.any_matters(paths, *trees)))


@command(Access.READ)
def summarize_changes(
    context: Context, old: bytes, new: bytes, least_folded: int
) -> Steps[list[tuple[str, list[bytes], int]]]:
    from fusefs.transfer.mirror.summary import summarize
    from fusefs.transfer.mirror.workspace import Workspace

    with Workspace(context.fs) as workspace:
        return (yield from summarize(workspace.named(old), workspace.named(new), least_folded))


@command(Access.READ)
def export_files(context: Context, snapshot: bytes, paths: list[bytes]) -> Steps[None]:
    """Output a tar file, in which each of these files is named after its place in the list."""
    from fusefs.fs.tree.entry import Entry, entry_of
    from fusefs.transfer.mirror.path_tree import PathTree, check_paths
    from fusefs.transfer.tar_writer import write_tar

    yield from paced(check_paths(paths))
    view = PathTree(context.snapshot(snapshot))

    def entries() -> Iterator[Entry]:
        for index, path in enumerate(paths):
            inode = None if view.files.deleted else view.find(path)
            if inode is None or inode.is_directory:
                raise OSError(errno.ENOENT, "the snapshot has no such file", path)
            yield entry_of(view, inode, b"%d" % index)

    for chunk in write_tar(entries()):
        yield Output(chunk)
