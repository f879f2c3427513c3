"""Volume: an open image as a program sees it."""

import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any, Literal, Self

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history import snapshots
from fusefs.fs.history.diff import diff_by_name
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.history.rollback import NOT_MARKED, Replaced, promote, rollback
from fusefs.fs.records.catalog import Kind
from fusefs.library.path import Path
from fusefs.library.session import Session
from fusefs.sizes import parse_size


@dataclass(frozen=True, slots=True)
class Change:
    """A path that was added, deleted, modified or renamed. Paths have no leading slash."""

    status: Literal["A", "D", "M", "R"]
    path: str
    old_path: str | None = None


class Volume:
    """Get one from `fusefs.open`. Threads may share it.

    Changes are durable once `sync`, `close`, a transaction or a snapshot has ended, and otherwise
    within about five seconds.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._core = session.fs

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            self.close()
        except OSError as failure:
            if error is None:
                raise
            error.add_note(f"Closing the image failed too: {failure}")

    def __repr__(self) -> str:
        return f"<fusefs.Volume {self._session.location!r}>"

    @property
    def root(self) -> Path:
        return Path(self._session, PurePosixPath("/"))

    @property
    def closed(self) -> bool:
        return self._session.closed

    def close(self) -> None:
        """Close the open files, make everything durable, and unlock the image."""
        self._session.close()

    def sync(self) -> None:
        """Make every change durable, those in files' buffers too. A transaction's end does it."""
        self._session.sync()

    def transaction(self) -> AbstractContextManager[None]:
        """All of the block's changes or none, across an exception or a crash.

        Other threads wait until it ends, and other tasks are refused changes. Transactions nest.
        """
        return self._session.transaction()

    def snapshot(self, name: str, *, branch: str | None = None) -> Path:
        """Take a read-only snapshot of the main tree or of a branch, and return its root."""
        return self._fork(Kind.SNAPSHOT, name, Kind.BRANCH, branch)

    def branch(self, name: str, *, snapshot: str | None = None) -> Path:
        """Make a writable fork of the main tree or of a snapshot, and return its root."""
        return self._fork(Kind.BRANCH, name, Kind.SNAPSHOT, snapshot)

    def snapshots(self) -> dict[str, Path]:
        """The root of each snapshot by name, oldest first."""
        return self._roots(Kind.SNAPSHOT)

    def branches(self) -> dict[str, Path]:
        """The root of each branch by name, oldest first."""
        return self._roots(Kind.BRANCH)

    def delete_snapshot(self, name: str) -> None:
        self._delete(Kind.SNAPSHOT, name)

    def delete_branch(self, name: str) -> None:
        self._delete(Kind.BRANCH, name)

    def rollback(self, snapshot: str, *, branch: str | None = None) -> str:
        """Return the main tree, or a branch, to a snapshot. The result names what it replaced."""
        tree = self._core.main if branch is None else self._tree(Kind.BRANCH, branch)
        return self._replace(tree, partial(rollback, tree=tree), snapshot)

    def promote(self, branch: str) -> str:
        """Make a branch the main tree. The result names a snapshot of what it replaced."""
        return self._replace(self._core.main, promote, branch)

    def diff(self, old: str, new: str | None = None) -> list[Change]:
        """Compare a snapshot or branch with another, or else with the main tree."""
        steps = diff_by_name(
            self._core, os.fsencode(old), None if new is None else os.fsencode(new)
        )
        with self._session.lock:
            self._session.flush_files()
            changes = self._session.read_in_steps(steps)
        return [
            Change(status, os.fsdecode(path), os.fsdecode(old_path) if old_path else None)
            for status, path, old_path, *_ in changes
        ]

    def info(self) -> dict[str, Any]:
        """What `fusefs info --json` prints, less the keys that describe a daemon."""
        return self._session.run(self._core.describe)

    def compact(self) -> None:
        """Shrink the image to its live data."""
        self._session.call_in_steps(self._core.compact)

    def resize(self, size: int | str | None) -> None:
        """Set the cap on the image's size. None removes it."""
        max_bytes = None if size is None else to_bytes(size)
        self._session.call_in_steps(lambda: self._core.resize(max_bytes))

    def _root_of(self, kind: Kind, name: str) -> Path:
        return self.root / FOLDER_OF_KIND[kind] / name

    def _roots(self, kind: Kind) -> dict[str, Path]:
        records = self._session.run(snapshots.records, self._core, kind)
        names = [os.fsdecode(record.name) for record in records]
        return {name: self._root_of(kind, name) for name in names}

    def _tree(self, kind: Kind, name: str) -> FileTree:
        session = self._session
        return session.call(snapshots.open_tree, self._core, kind, os.fsencode(name), names=(name,))

    def _fork(self, kind: Kind, name: str, source_kind: Kind, source: str | None) -> Path:
        session, core = self._session, self._core
        with session.lock:
            tree = core.main if source is None else self._tree(source_kind, source)
            session.flush_files()
            session.call(snapshots.create, core, kind, os.fsencode(name), tree, names=(name,))
        return self._root_of(kind, name)

    def _delete(self, kind: Kind, name: str) -> None:
        self._session.call(snapshots.delete, self._core, kind, os.fsencode(name), names=(name,))

    def _replace(self, tree: FileTree, replace: Callable[[Any, bytes], Replaced], name: str) -> str:
        session = self._session

        def exchange() -> Replaced:
            state = tree.record.root
            try:
                replaced = replace(self._core, os.fsencode(name))
            except OSError:
                if tree.record.root != state:  # It may have failed only in making it durable.
                    session.handles.retire(tree)
                raise
            session.handles.retire(tree)
            return replaced

        with session.lock:
            with suppress(OSError):  # A full image can still be rolled back. Closing will tell.
                session.flush_files()
            session.call(self._core.flush)
            replaced = session.call(exchange, names=(name,))
        if not replaced.is_marked:
            warnings.warn(NOT_MARKED, stacklevel=3)
        return os.fsdecode(replaced.kept_as)


def to_bytes(size: int | str) -> int:
    return parse_size(str(size))
