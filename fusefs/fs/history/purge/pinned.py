"""The trees that a purge must not change, because they pair with something outside the image."""

import errno
from collections.abc import Sequence

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import Kind, ends_of
from fusefs.fs.records.inode import ROOT
from fusefs.quoting import printable


class Pinned:
    def __init__(self, fs: FileSystem) -> None:
        """It refuses a fork, whose data lies in another image."""
        if fs.origin:
            remedy = "make it stand alone with `fusefs fork fill`, and purge the origin separately"
            raise OSError(errno.EXDEV, f"a fork cannot erase what its origin holds: {remedy}")
        self._forks = {it.tree_id: it.name for it in fs.batch.catalog.records(Kind.FORK)}

    def check(self, tree: FileTree, matched: Sequence[bytes]) -> bool:
        """Whether the tree is pinned. It raises if it is, and has any of the paths."""
        record, is_lazy = tree.record, tree.inode(ROOT).is_hollow
        if is_lazy and matched:
            problem = "a trial that depends on a folder of the host has it"
            raise OSError(errno.ENOTSUP, f"{problem}: keep or discard that first", matched[0])
        ends = ends_of(record.name) if record.kind is Kind.BASE else [record.tree_id]
        fork = next(filter(None, map(self._forks.get, ends)), None)
        if fork and matched:
            remedy = "push its work, and detach it with `fusefs fork fill` or `fusefs fork delete`"
            problem = f"the fork '{printable(fork)}' depends on a tree that has it"
            raise OSError(errno.EBUSY, f"{problem}: {remedy}", matched[0])
        return bool(fork) or is_lazy
