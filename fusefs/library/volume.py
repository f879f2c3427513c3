"""Volume: an open image as a program sees it."""

import errno
import os
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any, Literal, Self, TypeVar

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import held_space, promotion, restore, retention, snapshots, versions
from fusefs.fs.history.diff import diff_by_name
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.history.rollback import NOT_MARKED, Replaced, promote, rollback
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.settings import tidied
from fusefs.library.path import Path
from fusefs.library.session import Session
from fusefs.quoting import printable
from fusefs.sizes import parse_size
from fusefs.storage.errors import DamageError

Result = TypeVar("Result")
AnyPath = str | bytes | os.PathLike[str] | Path


@dataclass(frozen=True, slots=True)
class Change:
    """A path that was added, deleted, modified or renamed. Paths have no leading slash."""

    status: Literal["A", "D", "M", "R"]
    path: str
    old_path: str | None = None


@dataclass(frozen=True, slots=True)
class Version:
    """One state of a path, with the newest snapshot that holds it."""

    snapshot: str
    created_ns: int  # Of the snapshot.
    mode: int
    size: int
    mtime_ns: int


class Volume:
    """Get one from `fusefs.open`. Threads may share it.

    Changes are durable once `sync`, `close`, a transaction or a snapshot has ended, and otherwise
    within about five seconds.
    """

    def __init__(self, session: Session) -> None:
        self._session = session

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

    def snapshot(
        self,
        name: str | None = None,
        *,
        branch: str | None = None,
        if_changed: bool = False,
        automatic: bool = False,
    ) -> Path:
        """Take a read-only snapshot of the main tree or of a branch, and return its root.

        The default name is the time. With `if_changed`, a last snapshot that is the same as the
        tree is returned instead. An `automatic` one may be pruned.
        """
        session, core = self._session, self._core

        def take() -> bytes:
            wanted = None if name is None else os.fsencode(name)
            taken = snapshots.take(core, wanted, tree, if_changed=if_changed, automatic=automatic)
            core.commit()
            return taken.name

        with session.lock, self._telling_of_an_upgrade():
            tree = core.main if branch is None else self._tree(Kind.BRANCH, branch)
            session.flush_files()
            taken = session.call(take, names=() if name is None else (name,))
        return self._root_of(Kind.SNAPSHOT, os.fsdecode(taken))

    def branch(self, name: str, *, snapshot: str | None = None) -> Path:
        """Make a writable fork of the main tree or of a snapshot, and return its root."""
        session, core = self._session, self._core
        with session.lock:
            tree = core.main if snapshot is None else self._tree(Kind.SNAPSHOT, snapshot)
            session.flush_files()
            session.call(
                snapshots.create, core, Kind.BRANCH, os.fsencode(name), tree, names=(name,)
            )
        return self._root_of(Kind.BRANCH, name)

    def snapshots(self) -> dict[str, Path]:
        """The root of each snapshot by name, oldest first."""
        return self._roots(Kind.SNAPSHOT)

    def branches(self) -> dict[str, Path]:
        """The root of each branch by name, oldest first."""
        return self._roots(Kind.BRANCH)

    def snapshot_sizes(self) -> dict[str, int]:
        """The bytes that deleting each snapshot alone would free, oldest first."""
        sizes = self._read(held_space.exclusive_bytes(self._core))
        return {os.fsdecode(record.name): size for record, size in sizes.items()}

    def rename_snapshot(self, old: str, new: str) -> None:
        """It is then never pruned."""
        names = os.fsencode(old), os.fsencode(new)
        self._session.call(snapshots.rename, self._core, *names, names=(old, new))

    def delete_snapshot(self, name: str, *more: str) -> None:
        """All of them or none."""
        self._delete(Kind.SNAPSHOT, name, *more)

    def prune(
        self, *, keep: str | None = None, free: int | str | None = None, dry_run: bool = False
    ) -> list[str]:
        """Delete automatic snapshots by a policy, or the oldest until `free` bytes are freed.

        The default is the image's own policy. The result names them.
        """
        if keep is not None and free is not None:
            raise ValueError("keep and free exclude each other")
        session, core = self._session, self._core
        with session.lock:
            is_busy = {handle.tree for handle in session.handles.open}.__contains__
            if free is None:
                policy = session.run(retention.policy_of, core, keep)
                chosen = session.run(retention.expired, core, policy, is_busy)
            else:
                chosen = self._read(retention.enough_to_free(core, to_bytes(free), is_busy))
            names = [os.fsdecode(record.name) for record in chosen]
            if not dry_run:
                self._delete(Kind.SNAPSHOT, *names)
        return names

    def set(self, **settings: str | int) -> list[str]:
        """Store settings, as `fusefs set` does. The result names what a new policy has pruned."""
        with self._session.lock, self._telling_of_an_upgrade():
            values = tidied({name: str(value) for name, value in settings.items()})
            self._session.call(self._core.change_settings, values)
            return self.prune() if "keep" in values else []

    def delete_branch(self, name: str) -> None:
        self._delete(Kind.BRANCH, name)

    def rollback(self, snapshot: str, *, branch: str | None = None) -> str:
        """Return the main tree, or a branch, to a snapshot. The result names what it replaced."""
        tree = self._core.main if branch is None else self._tree(Kind.BRANCH, branch)
        return self._replace(tree, partial(rollback, tree=tree), snapshot)

    def promote(self, branch: str) -> str:
        """Make a branch the main tree. The result names a snapshot of what it replaced.

        It first warns of what the main tree loses.
        """
        with self._session.lock:
            tree = self._tree(Kind.BRANCH, branch)
            try:
                losses = self._read(promotion.losses(self._core, tree))
                lines = losses["work"] + losses["deletions"]
            except DamageError:
                lines = ["damage hides what the main tree loses"]
            if lines:
                heading = f"promoting {branch!r} keeps the main tree only as a snapshot:"
                warnings.warn("\n  ".join([heading, *map(printable, lines)]), stacklevel=2)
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

    def log(self, path: AnyPath) -> list[Version]:
        """The distinct versions that the snapshots hold of a path, newest first."""
        session, core, raw = self._session, self._core, self._raw(path)
        with session.lock:
            place = session.run(versions.place_of, core, core.main, raw)
            found = self._read(versions.log(core, place))
        return [Version(os.fsdecode(version.snapshot), *version[1:]) for version in found]

    def restore(
        self, path: AnyPath, *more: AnyPath, snapshot: str | None = None, touch: bool = False
    ) -> str | None:
        """Bring paths back, all or none, from a snapshot or else from their newest other version.

        The result names a snapshot of what was replaced, or is None if nothing differed. With
        `touch`, what changes gets new modification times, in their old order.
        """
        session, core = self._session, self._core
        paths = [self._raw(each) for each in (path, *more)]
        source = None if snapshot is None else os.fsencode(snapshot)
        with session.lock:
            session.flush_files()
            wishes = self._read(restore.plan(core, core.main, paths, source))
            tree = wishes[0].place.tree
            orphans = {*tree.orphans}
            written = {
                handle.number
                for handle, file in session.handles.files()
                if handle.tree is tree and not (handle.is_stale or file.closed) and file.writable()
            }
            steps = restore.restore(core, wishes, written, touch=touch)
            kept_as, lines, _ = session.call(_run_through, steps)
            for handle in session.handles.open:
                if handle.tree is tree and handle.number in tree.orphans - orphans:
                    handle.is_stale = True
        for line in lines:
            warnings.warn(printable(line), stacklevel=2)
        return None if kept_as is None else os.fsdecode(kept_as)

    def info(self) -> dict[str, Any]:
        """What `fusefs info --json` prints, less the keys that describe a daemon."""
        with self._session.lock:
            held_bytes = self._session.read_in_steps(held_space.snapshot_bytes(self._core))
            return {**self._session.run(self._core.describe), "snapshot_bytes": held_bytes}

    def compact(self) -> None:
        """Shrink the image to its live data."""
        self._session.call_in_steps(self._core.compact)

    def resize(self, size: int | str | None) -> None:
        """Set the cap on the image's size. None removes it."""
        max_bytes = None if size is None else to_bytes(size)
        self._session.call_in_steps(lambda: self._core.resize(max_bytes))

    @property
    def _core(self) -> FileSystem:
        return self._session.fs

    def _root_of(self, kind: Kind, name: str) -> Path:
        return self.root / FOLDER_OF_KIND[kind] / name

    def _roots(self, kind: Kind) -> dict[str, Path]:
        records = self._session.run(snapshots.records, self._core, kind)
        names = [os.fsdecode(record.name) for record in records]
        return {name: self._root_of(kind, name) for name in names}

    def _tree(self, kind: Kind, name: str) -> FileTree:
        session = self._session
        return session.call(snapshots.open_tree, self._core, kind, os.fsencode(name), names=(name,))

    def _raw(self, path: AnyPath) -> bytes:
        if isinstance(path, Path) and path._session is not self._session:
            raise OSError(errno.EXDEV, "it lies in another image", str(path))
        raw = bytes(path) if isinstance(path, Path) else os.fsencode(path)
        if not raw:
            raise OSError(errno.ENOENT, "a path is empty: give / for the whole tree")
        return raw

    def _read(self, steps: Generator[None, None, Result]) -> Result:
        with self._session.lock:
            with suppress(OSError):  # A full image can still be measured. Closing will tell.
                self._session.flush_files()
            return self._session.read_in_steps(steps)

    @contextmanager
    def _telling_of_an_upgrade(self) -> Iterator[None]:
        version = self._core.store.header.version
        yield
        if self._core.store.header.version != version:
            warnings.warn("that needs format 2, so the image was upgraded", stacklevel=4)

    def _delete(self, kind: Kind, *names: str) -> None:
        with self._session.lock:
            trees = [self._tree(kind, name).name for name in names]
            self._session.call(snapshots.delete, self._core, kind, *trees, names=names[:1])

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


def _run_through(steps: Generator[None, None, Result]) -> Result:
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: Result = stop.value
            return result
