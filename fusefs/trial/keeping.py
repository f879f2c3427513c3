"""Keeping a trial and undoing a keep. Each merges the changes between two trees into the folder."""

import errno
import os
import posixpath
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, suppress
from functools import partial
from typing import Any

from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.commands.trial import copy_paths, merge_scope, plan_merge
from fusefs.host.mount_table import is_within
from fusefs.storage import Progress
from fusefs.trial.apply import Action, Change
from fusefs.trial.folder import Folder
from fusefs.trial.image import Image
from fusefs.trial.refresh import Refresh
from fusefs.trial.state import Keep, Record, State, Trial, Warn, new_tree_name

ProgressBar = Callable[[str], AbstractContextManager[Callable[[Progress], None]]]


class ConflictError(OSError):
    def __init__(self, conflicts: list[tuple[bytes, str]], message: str) -> None:
        super().__init__(errno.EBUSY, message)
        self.conflicts = conflicts


class Keeper:
    """Use it while the state is locked, and for one keep or undo."""

    def __init__(self, state: State, warn: Warn, progress_bar: ProgressBar) -> None:
        self._state, self._warn, self._progress_bar = state, warn, progress_bar
        self._image = Image(state)
        self._seen: dict[bytes, bytes] = {}

    def keep(self, trial: Trial, chosen: list[bytes], force: bool) -> dict[str, Any]:
        """Return the plan, in which "matters" and "rest" say what was kept and is left."""
        state, image = self._state, self._image
        chosen = [self._from_top(path) for path in chosen] or [b""]
        record, before, after = state.load(), new_tree_name("before"), new_tree_name("after")
        with closing(Folder(state.folder)) as folder, closing(self):
            image.ask(create_snapshot(name=after, branch=trial.branch))
            plan = self._plan(folder, trial.base, after, None, chosen)
            if plan["conflicts"] and not force:
                paths = [word for path in chosen if path for word in ("--path", os.fsdecode(path))]
                remedy = state.hint("trial keep", trial.name, *paths, "--force")
                raise ConflictError(
                    plan["conflicts"],
                    f"nothing was kept, since the folder changed too: `{remedy}` overwrites "
                    "these, and --path keeps others alone",
                )
            if plan["matters"]:
                image.ask(create_snapshot(name=before, branch=None))
                keeps = (*record.keeps, Keep(trial, before, after, plan["paths"]))
                record = record._replace(keeps=keeps[-10:])
            if plan["rest"]:
                rest = trial._replace(base=self._advance(trial.base, after, plan["rest"]))
                trials = tuple(rest if it.branch == trial.branch else it for it in record.trials)
                record = record._replace(trials=trials)
            else:
                record = record.without(trial)
            self._apply("keep", folder, after, plan, record)
        return plan

    def undo(self, force: bool) -> Trial:
        """Return the trial, which is back as it was before the keep."""
        state, record = self._state, self._state.load()
        keep = record.last_keep
        if keep is None:
            remedy = "only the last one is remembered, until it is undone"
            raise OSError(errno.ENOENT, f"there is no keep to undo: {remedy}", state.folder)
        with closing(Folder(state.folder)) as folder, closing(self):
            plan = self._plan(folder, keep.after, keep.before, [*keep.paths], [b""])
            if plan["conflicts"] and not force:
                raise ConflictError(
                    plan["conflicts"],
                    "nothing was undone, since the folder changed after the keep: "
                    f"`{state.hint('trial undo', '--force')}` loses those changes for good",
                )
            trial = keep.trial
            if record.without(trial).named(trial.name):
                trial = trial._replace(name=record.free_name())
            record = record.with_newest(trial)._replace(keeps=record.keeps[:-1])
            self._apply("undo", folder, keep.before, plan, record)
        return trial

    def close(self) -> None:
        with suppress(OSError):  # What stays goes with the next sweep.
            self._image.sweep(self._state.load())

    def _from_top(self, path: bytes) -> bytes:
        folder = self._state.folder
        if not path:
            raise OSError(errno.EINVAL, "a --path is empty: give a file or a folder")
        if path.startswith(b"/") and is_within(os.fsdecode(path), folder):
            path = path[len(os.fsencode(folder)) :]
        path = posixpath.normpath(path.lstrip(b"/") or b".")
        return b"" if path == b"." else path

    def _plan(
        self, folder: Folder, old: bytes, new: bytes, paths: list[bytes] | None, chosen: list[bytes]
    ) -> dict[str, Any]:
        image = self._image
        scope = image.ask(merge_scope(old, new, paths))
        refresh = Refresh(self._state, folder.top, scope["alone"], scope["whole"])
        with self._progress_bar("checking") as progress:
            refresh.copy(image, progress)
        self._seen = refresh.scan.signatures
        return image.ask(plan_merge(old, new, scope["paths"], chosen, [*refresh.scan.left_out]))

    def _advance(self, base: bytes, after: bytes, rest: list[bytes]) -> bytes:
        """A base that has what was kept, so that only the rest still counts as changed."""
        draft, advanced = new_tree_name("draft"), new_tree_name("base")
        self._image.ask(create_branch(name=draft, snapshot=after))
        self._image.ask(copy_paths(source=base, branch=draft, paths=rest))
        self._image.ask(create_snapshot(name=advanced, branch=draft))
        return advanced

    def _apply(
        self, verb: str, folder: Folder, source: bytes, plan: dict[str, Any], record: Record
    ) -> None:
        if actions := [Action(*action) for action in plan["actions"]]:
            change = Change(self._state, folder, actions, self._seen, self._warn)
            with self._progress_bar("writing") as progress:
                change.make(verb, partial(self._image.export, source), record, progress)
        else:
            self._state.save(record)
        for path in plan["staying"]:
            self._warn(f"{os.fsdecode(path)} stays, since it holds what the trial could not see")
