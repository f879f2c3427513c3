"""Trees that last for one request. A changed one is a draft, and shares its data."""

from collections.abc import Generator
from contextlib import ExitStack

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.locate import named_tree
from fusefs.fs.posix import attributes
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree.copy import in_steps
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image import frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.merge import Plan, apply
from fusefs.jobs import Steps, paced
from fusefs.transfer.mirror import update
from fusefs.transfer.mirror.path_tree import PathTree


class Workspace(ExitStack):
    """The trees that it gives last until its `with` block ends."""

    def __init__(self, fs: FileSystem) -> None:
        super().__init__()
        self.fs = fs

    def frozen(self, tree: FileTree) -> PathTree:
        return PathTree(self.enter_context(frozen(self.fs, tree)))

    def named(self, name: bytes) -> PathTree:
        return self.frozen(named_tree(self.fs, name))

    def save(self, tree: PathTree, name: bytes, kind: Kind = Kind.SNAPSHOT) -> None:
        snapshots.create(self.fs, kind, name, tree.files)

    def copying(
        self, tree: PathTree, source: PathTree, paths: list[bytes], times_ns: dict[bytes, int]
    ) -> Steps[PathTree]:
        """The tree, with some paths as the source has them, and then some given other mtimes."""
        if not (paths or times_ns):
            return tree
        files = self.draft_of(tree)
        yield from (None for _ in in_steps(update.copy(source.files, files, paths)))
        yield from paced(_set_times(PathTree(files), times_ns))
        return self.frozen(files)

    def merged(self, plan: Plan, ours: PathTree, theirs: PathTree) -> Steps[PathTree]:
        if not plan.changes:
            return ours
        files = self.draft_of(ours)
        yield from (None for _ in in_steps(apply(plan, theirs, ImageWriter(files))))
        return self.frozen(files)

    def draft_of(self, tree: PathTree | None) -> FileTree:
        files = self.enter_context(Draft(self.fs, tree.files if tree else None)).files
        files.is_held = lambda _: False  # It is never published, so nobody has its files open.
        return files


def _set_times(tree: PathTree, times_ns: dict[bytes, int]) -> Generator[None, None, None]:
    for path, mtime_ns in times_ns.items():
        if inode := tree.find(path):
            attributes.change(tree.files, tree.files.inode(inode.number), mtime_ns=mtime_ns)
        yield
