"""Volume: an open image as a program sees it."""

import errno
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

from fusefs.commands import diff, history, image, merging, retention, trees
from fusefs.commands.command import Request
from fusefs.control.pushing import Exchange
from fusefs.control.visiting import WAIT_SECONDS
from fusefs.failures import ConflictError
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.records.catalog import Kind
from fusefs.jobs import Result
from fusefs.library.path import Path
from fusefs.library.performing import perform, steps_in
from fusefs.library.session import Session
from fusefs.library.source import Source
from fusefs.library.transaction_block import transaction
from fusefs.quoting import printable
from fusefs.sizes import parse_size
from fusefs.storage.errors import DamageError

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
        self._is_push_unfinished = False  # A temporary fork must then keep its work.
        self._push_branch: str | None = None  # The one that a temporary fork was made for.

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

    def __copy__(self) -> "Volume":
        return Volume(self._session)

    def __reduce__(self) -> tuple[Any, ...]:
        """The copy is opened and closed by itself, even in this process."""
        return _unpickled, (self._session.source_for_copy(),)

    @property
    def root(self) -> Path:
        return Path(self._session, "/")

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
        return transaction(self._session)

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
        request = trees.take_snapshot(_encoded(name), _encoded(branch), if_changed, automatic)
        taken = self._perform_flushed(request, name)
        _tell_of_an_upgrade(taken["is_upgraded"])
        return self._root_of(Kind.SNAPSHOT, os.fsdecode(taken["name"]))

    def branch(self, name: str, *, snapshot: str | None = None) -> Path:
        """Make a writable copy of the main tree or of a snapshot, and return its root."""
        self._perform_flushed(trees.create_branch(os.fsencode(name), _encoded(snapshot)), name)
        return self._root_of(Kind.BRANCH, name)

    def snapshots(self) -> dict[str, Path]:
        """The root of each snapshot by name, oldest first."""
        return self._roots(Kind.SNAPSHOT)

    def branches(self) -> dict[str, Path]:
        """The root of each branch by name, oldest first."""
        return self._roots(Kind.BRANCH)

    def snapshot_sizes(self) -> dict[str, int]:
        """The bytes that deleting each snapshot alone would free, oldest first."""
        sizes = self._perform(trees.list_sizes())
        return {os.fsdecode(facts["name"]): facts["exclusive_bytes"] for facts in sizes}

    def rename_snapshot(self, old: str, new: str) -> None:
        """It is then never pruned."""
        perform(
            self._session, trees.rename_snapshot(os.fsencode(old), os.fsencode(new)), (old, new)
        )

    def delete_snapshot(self, name: str, *more: str) -> None:
        """All of them or none."""
        self._delete("snapshot", name, *more)

    def prune(
        self, *, keep: str | None = None, free: int | str | None = None, dry_run: bool = False
    ) -> list[str]:
        """Delete automatic snapshots by a policy, or the oldest until `free` bytes are freed.

        The default is the image's own policy. The result names them.
        """
        if keep is not None and free is not None:
            raise ValueError("keep and free exclude each other")
        free_bytes = None if free is None else to_bytes(free)
        pruning = retention.plan_pruning if dry_run else retention.prune
        return [os.fsdecode(name) for name in self._perform(pruning(keep, free_bytes))]

    def set(self, **settings: str | int) -> list[str]:
        """Store settings, as `fusefs set` does. The result names what a new policy has pruned."""
        values = {name: str(value) for name, value in settings.items()}
        changed = perform(self._session, retention.change_settings(values))
        _tell_of_an_upgrade(changed["is_upgraded"])
        return [os.fsdecode(name) for name in changed["pruned"]]

    def delete_branch(self, name: str) -> None:
        self._delete("branch", name)

    def rollback(self, snapshot: str, *, branch: str | None = None) -> str:
        """Return the main tree, or a branch, to a snapshot. The result names what it replaced."""
        return self._replace(
            trees.rollback_branch(os.fsencode(snapshot), _encoded(branch)), snapshot
        )

    def promote(self, branch: str) -> str:
        """Make a branch the main tree. The result names a snapshot of what it replaced.

        It first warns of what the main tree loses.
        """
        with self._session.lock:
            try:
                losses = self._perform(trees.plan_promotion(os.fsencode(branch)))
                lines = losses["work"] + losses["deletions"]
            except DamageError:
                lines = ["damage hides what the main tree loses"]
            if lines:
                heading = f"promoting {branch!r} keeps the main tree only as a snapshot:"
                warnings.warn("\n  ".join([heading, *map(printable, lines)]), stacklevel=2)
            return self._replace(trees.promote(os.fsencode(branch)), branch)

    def merge(
        self,
        branch: str,
        *,
        into: str | None = None,
        base: str | None = None,
        prefer: Literal["ours", "theirs"] | None = None,
    ) -> str | None:
        """Bring a branch's changes into the main tree, or into another branch.

        The result names a snapshot of the old state, or is None if there was nothing to merge.
        With no side to `prefer`, a conflict raises ConflictError and changes nothing.
        """
        if prefer not in (None, "ours", "theirs"):
            raise ValueError("prefer is 'ours', 'theirs' or None")
        return self._merge(os.fsencode(branch), _encoded(into), base, prefer or "")

    def update_branch(self, name: str, *, base: str | None = None) -> str | None:
        """Merge the main tree into a branch. ConflictError names what is left there to settle."""
        return self._merge(None, os.fsencode(name), base, "")

    def push(
        self, *, merge: bool = False, branch: str | None = None, wait: float = WAIT_SECONDS
    ) -> list[Change]:
        """Merge this fork's changes into its origin, or into a branch there, and list them.

        It waits its turn for `wait` seconds. A file that both sides changed is a conflict, unless
        `merge` can settle that. A conflict raises ConflictError and changes nothing.
        """
        branch = self._push_branch if branch is None else branch
        return self._push(merge, branch, wait, is_last=False)

    def pull(self, *, wait: float = WAIT_SECONDS) -> str | None:
        """Merge the origin's changes into this fork, as `update_branch` does for a branch."""
        with self._session.lock:
            self._session.flush_files()
            return _outcome_of(Exchange(partial(steps_in, self._session), wait).pull(), "pull")

    def diff(self, old: str, new: str | None = None) -> list[Change]:
        """Compare a snapshot or branch with another, or else with the main tree."""
        found = self._perform_flushed(diff.diff(os.fsencode(old), _encoded(new)))
        return [_change_of(it) for it in found]

    def log(self, path: AnyPath) -> list[Version]:
        """The distinct versions that the snapshots hold of a path, newest first."""
        return [
            Version(
                os.fsdecode(it["snapshot"]),
                it["created_ns"],
                it["mode"],
                it["size"],
                it["mtime_ns"],
            )
            for it in self._perform(history.log(self._raw(path), from_mount_point=False))
        ]

    def restore(
        self, path: AnyPath, *more: AnyPath, snapshot: str | None = None, touch: bool = False
    ) -> str | None:
        """Bring paths back, all or none, from a snapshot or else from their newest other version.

        The result names a snapshot of what was replaced, or is None if nothing differed. With
        `touch`, what changes gets new modification times, in their old order.
        """
        paths = [self._raw(each) for each in (path, *more)]
        done = self._perform_flushed(history.restore(paths, _encoded(snapshot), False, touch))
        for line in done["warnings"]:
            warnings.warn(printable(line), stacklevel=2)
        return None if done["kept_as"] is None else os.fsdecode(done["kept_as"])

    def info(self) -> dict[str, Any]:
        """What `fusefs info --json` prints, less the keys that describe a daemon."""
        return dict(perform(self._session, image.info()))

    def compact(self) -> None:
        """Shrink the image to its live data."""
        perform(self._session, image.compact())

    def resize(self, size: int | str | None) -> None:
        """Set the cap on the image's size. None removes it."""
        perform(self._session, image.resize(None if size is None else to_bytes(size)))

    def _root_of(self, kind: Kind, name: str) -> Path:
        return self.root / FOLDER_OF_KIND[kind] / name

    def _roots(self, kind: Kind) -> dict[str, Path]:
        listed = perform(self._session, trees.list_trees(kind.name.lower()))
        names = [os.fsdecode(facts["name"]) for facts in listed]
        return {name: self._root_of(kind, name) for name in names}

    def _raw(self, path: AnyPath) -> bytes:
        if isinstance(path, Path) and not self._session.is_like(path._session):
            raise OSError(errno.EXDEV, "it lies in another image", str(path))
        raw = bytes(path) if isinstance(path, Path) else os.fsencode(path)
        if not raw:
            raise OSError(errno.ENOENT, "a path is empty: give / for the whole tree")
        return raw

    def _perform_flushed(self, request: Request[Result], name: str | None = None) -> Result:
        """For a command that must see what open files have buffered."""
        with self._session.lock:
            self._session.flush_files()
            return perform(self._session, request, () if name is None else (name,))

    def _perform(
        self, request: Request[Result], *names: str, write: Callable[[bytes], None] | None = None
    ) -> Result:
        """For one that must work on a full image too, whose closing will tell of the buffers."""
        with self._session.lock:
            with suppress(OSError):
                self._session.flush_files()
            return perform(self._session, request, names, write)

    def _delete(self, kind: str, *names: str) -> None:
        perform(self._session, trees.delete_trees(kind, [*map(os.fsencode, names)]), names[:1])

    def _merge(
        self, source: bytes | None, into: bytes | None, base: str | None, prefer: str
    ) -> str | None:
        done = self._perform_flushed(merging.merge_branch(source, into, _encoded(base), prefer))
        return _outcome_of(done, "update", is_overruled=bool(prefer), depth=4)

    def _push(self, merge: bool, branch: str | None, wait: float, *, is_last: bool) -> list[Change]:
        with self._session.lock:
            self._is_push_unfinished = True
            self._session.flush_files()
            exchange = Exchange(partial(steps_in, self._session), wait)
            done = exchange.push(branch=_encoded(branch), merges_lines=merge, is_last=is_last)
            _outcome_of(done, "push", depth=4)
            self._is_push_unfinished = False
        return [_change_of(it) for it in done["changes"]]

    def _replace(self, request: Request[bytes], name: str) -> str:
        lines: list[bytes] = []
        kept_as = self._perform(request, name, write=lines.append)
        for line in lines:
            warnings.warn(os.fsdecode(line), stacklevel=3)
        return os.fsdecode(kept_as)


def _change_of(facts: Mapping[str, Any]) -> Change:
    old_path = os.fsdecode(facts["old_path"] or b"") or None
    return Change(facts["status"], os.fsdecode(facts["path"]), old_path)


def _outcome_of(
    done: merging.MergeFacts, noun: str, *, is_overruled: bool = False, depth: int = 3
) -> str | None:
    """The snapshot that a merge kept, unless it had conflicts."""
    for line in done["warnings"]:
        warnings.warn(printable(line), stacklevel=depth)
    if conflicts := done["conflicts"] if not is_overruled or merging.is_unsettled(done) else []:
        outcome = f"the {noun} left" if done["snapshot"] else "nothing was merged, because of"
        first = printable(f"{os.fsdecode(conflicts[0]['path'])}: {conflicts[0]['reason']}")
        more = f" and {len(conflicts) - 1:,} more" * (len(conflicts) > 1)
        error = ConflictError(errno.EBUSY, f"{outcome} a conflict ({first}){more}")
        error.paths = [os.fsdecode(conflict["path"]) for conflict in conflicts]
        raise error
    return os.fsdecode(done["snapshot"]) if done["snapshot"] else None


def _unpickled(source: Source) -> Volume:
    return Volume(Session(source))


def to_bytes(size: int | str) -> int:
    return parse_size(str(size))


def _encoded(name: str | None) -> bytes | None:
    return None if name is None else os.fsencode(name)


def _tell_of_an_upgrade(is_upgraded: bool) -> None:
    if is_upgraded:
        warnings.warn("that needs format 2, so the image was upgraded", stacklevel=3)
