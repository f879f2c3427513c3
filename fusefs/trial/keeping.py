"""Keeping a trial and undoing a keep. Each merges the changes between two trees into the folder."""

import errno
import os
import posixpath
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from typing import Any

from fusefs.commands.trees import create_snapshot
from fusefs.commands.trial import merge_scope, plan_merge
from fusefs.fs.tree import repositories
from fusefs.host.mount_table import is_within
from fusefs.mirror import units
from fusefs.mirror.merge import ADDED, ATTRIBUTES_CHANGED
from fusefs.storage import Progress
from fusefs.transfer.entry import ancestors
from fusefs.trial import times
from fusefs.trial.apply import Action, FolderEdit, Plan, refuse_if_written, tied_to
from fusefs.trial.folder import Folder
from fusefs.trial.image import Image
from fusefs.trial.refresh import Refresh
from fusefs.trial.rescue import base_for, set_aside
from fusefs.trial.scan import Scan
from fusefs.trial.state import Keep, Record, State, Trial, Warn, new_tree_name

ProgressBar = Callable[[str], AbstractContextManager[Callable[[Progress], None]]]

MAX_KEEPS = 10
_MAX_NAMED = 10


class ConflictError(OSError):
    def __init__(self, conflicts: list[tuple[bytes, str]], message: str) -> None:
        super().__init__(errno.EBUSY, message)
        self.conflicts = conflicts


class Keeper:
    """Use it while the state is locked, and for one keep or undo."""

    def __init__(self, state: State, warn: Warn, progress_bar: ProgressBar) -> None:
        self._state, self._warn, self._progress_bar = state, warn, progress_bar
        self._image = Image(state)
        self._before = new_tree_name("before")
        self._seen: dict[bytes, bytes] = {}
        self._aliases: set[bytes] = set()
        self._left_out: list[bytes] = []
        self._notes: list[str] = []

    def keep(self, trial: Trial, chosen: list[bytes], force: bool) -> dict[str, Any]:
        """Return the plan, in which "matters" and "rest" say what was kept and is left."""
        state, image = self._state, self._image
        chosen = [self._from_top(path) for path in chosen] or [b""]
        record, after = state.load(), new_tree_name("after")
        with closing(Folder(state.folder)) as folder, closing(self):
            image.ask(create_snapshot(name=after, branch=trial.branch))
            paths = self._mirror(folder, trial.base, after, None)
            tied = [] if b"" in chosen else self._tied(record, trial, after, chosen, paths)
            plan = image.ask(plan_merge(trial.base, after, paths, chosen + tied, self._left_out))
            actions = self._actions_of(plan, folder, "keep")
            if plan["conflicts"] and not force:
                words = [word for path in chosen if path for word in ("--path", os.fsdecode(path))]
                remedy = state.hint("trial keep", trial.name, *words, "--force")
                raise ConflictError(
                    plan["conflicts"],
                    f"nothing was kept, since the folder changed too: `{remedy}` overwrites "
                    "these, and --path keeps others alone",
                )
            if tied:
                self._notes.append(
                    f"also kept, so as to split no rename or database: {_named(tied)}"
                )
            if conflicts := [path for path, _ in plan["conflicts"]]:
                undo = state.hint("trial undo")
                self._notes.append(f"overwrote {_named(conflicts)}: `{undo}` brings that back")
            if plan["rest"]:
                rest = trial._replace(base=base_for(image, after, trial.base, plan["rest"]))
                trials = tuple(rest if it.branch == trial.branch else it for it in record.trials)
                record = record._replace(trials=trials)
            else:
                record = record.without(trial)
            if plan["matters"] and len(record.keeps) >= MAX_KEEPS:
                record = self._forget_oldest(record)
            keep = Keep(trial, self._before, after, plan["paths"], _overwritten(plan))

            def finished(inexact: list[bytes]) -> Record:
                keeps = (*record.keeps, keep._replace(inexact=inexact))
                return record._replace(keeps=keeps) if plan["matters"] else record

            image.ask(create_snapshot(name=self._before, branch=None))
            is_forward = bool(actions) and self._has_changed_since(folder, trial)
            self._apply("keep", folder, actions, after, is_forward, finished)
        return plan

    def undo(self, force: bool) -> Trial:
        """Return the trial, which is back as it was before the keep."""
        state, image, record = self._state, self._image, self._state.load()
        keep = record.last_keep
        if keep is None:
            remedy = f"the last {MAX_KEEPS} are remembered, until they are undone"
            raise OSError(errno.ENOENT, f"there is no keep to undo: {remedy}", state.folder)
        with closing(Folder(state.folder)) as folder, closing(self):
            plan = self._plan_undo(folder, keep)
            actions = self._actions_of(plan, folder, "undo")
            if plan["conflicts"] and not force:
                raise ConflictError(
                    plan["conflicts"],
                    "nothing was undone, since the folder changed after the keep: "
                    f"`{state.hint('trial undo', '--force')}` sets those changes aside in a trial",
                )
            trial = keep.trial
            if record.without(trial).named(trial.name):
                trial = trial._replace(name=record.free_name())
            record = record.with_newest(trial)._replace(keeps=record.keeps[:-1])
            image.ask(create_snapshot(name=self._before, branch=None))
            if plan["conflicts"]:
                trees = self._before, keep.before
                record = set_aside(image, record, *trees, plan["paths"], trial.created_ns)
                self._note_set_aside(record, "the undo", [path for path, _ in plan["conflicts"]])
            self._apply("undo", folder, actions, keep.before, True, lambda _: record)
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

    def _mirror(
        self, folder: Folder, old: bytes, new: bytes, paths: list[bytes] | None
    ) -> list[bytes]:
        """Bring what a merge reads of the folder into the image. Returns the paths to merge."""
        scope = self._image.ask(merge_scope(old, new, paths))
        paths, alone, whole = scope["paths"], set(scope["alone"]), scope["whole"]
        self._aliases = folder.aliases(paths)
        alone.update(*map(units.beside, paths))
        refresh = Refresh(self._state, folder.top, alone, whole, self._aliases)
        with self._progress_bar("checking") as progress:
            refresh.copy(self._image, progress)
        self._seen, self._left_out = refresh.scan.signatures, [*refresh.scan.left_out]
        return paths

    def _tied(
        self, record: Record, trial: Trial, after: bytes, chosen: list[bytes], paths: list[bytes]
    ) -> list[bytes]:
        """Keeping a part gave the rest new inode numbers, so the earlier bases are asked too."""
        renames = self._image.renames(trial.base, after)
        kept: set[bytes] = set()
        for keep in reversed(record.keeps):
            if keep.trial.branch == trial.branch:
                kept.update(keep.paths)
                earlier = self._image.renames(keep.trial.base, after)
                renames += [ends for ends in earlier if ends[0] not in kept]
        return units.completing(chosen, paths, renames)

    def _plan_undo(self, folder: Folder, keep: Keep) -> dict[str, Any]:
        def plan_for(paths: list[bytes]) -> dict[str, Any]:
            plan = self._image.ask(
                plan_merge(keep.after, keep.before, paths, [b""], self._left_out)
            )
            excused = {(path, ATTRIBUTES_CHANGED) for path in keep.inexact}
            return plan | {
                "conflicts": [it for it in plan["conflicts"] if tuple(it) not in excused]
            }

        paths = self._mirror(folder, keep.after, keep.before, [*keep.paths])
        plan, kept = plan_for(paths), set(paths)
        verbs = {path: verb for path, verb, *_ in plan["actions"]}
        # A folder that the keep made stays, if something else has been put in it since.
        staying: set[bytes] = set()
        for path, reason in plan["conflicts"]:
            is_later = reason == ADDED and kept.isdisjoint([path, repositories.repository_of(path)])
            if is_later and all(verbs.get(it) in ("remove", "folder") for it in ancestors(path)):
                staying.update(it for it in ancestors(path) if verbs[it] == "remove")
        if not staying:
            return plan
        self._notes.append(f"left {_named(sorted(staying))}, which holds later work")
        return plan_for([path for path in paths if path not in staying])

    def _actions_of(self, plan: dict[str, Any], folder: Folder, verb: str) -> list[Action]:
        actions = [Action(*action) for action in plan["actions"]]
        refuse_if_written(folder, {it: it for it in tied_to(actions) & self._seen.keys()}, verb)
        for path in plan["staying"]:
            self._notes.append(
                f"{os.fsdecode(path)} stays, since it holds what the trial could not see"
            )
        return actions

    def _has_changed_since(self, folder: Folder, trial: Trial) -> bool:
        scan = Scan(self._state.folder, folder.top, self._state.own_folders)
        scan.add((), [b""])
        return times.has_newer_file(scan.signatures, trial.created_ns)

    def _forget_oldest(self, record: Record) -> Record:
        oldest = record.keeps[0]
        if oldest.overwritten:
            trees = oldest.before, oldest.after
            since_ns = oldest.trial.created_ns
            record = set_aside(self._image, record, *trees, oldest.overwritten, since_ns)
            what = "a forced keep that is now too old to undo"
            self._note_set_aside(record, what, oldest.overwritten)
        return record._replace(keeps=record.keeps[1:])

    def _note_set_aside(self, record: Record, what: str, paths: Sequence[bytes]) -> None:
        name = record.trials[0].name
        self._notes.append(
            f"{what} overwrote {_named(paths)}: that waits in trial '{name}', and "
            f"`{self._state.hint('trial keep', name)}` brings it back"
        )

    def _apply(
        self,
        verb: str,
        folder: Folder,
        actions: list[Action],
        source: bytes,
        is_forward: bool,
        record: Callable[[list[bytes]], Record],
    ) -> None:
        if actions:
            seen, aliases, notes = self._seen, self._aliases, self._notes
            plan = Plan(verb, actions, source, self._before, seen, aliases, is_forward, notes)
            with self._progress_bar("writing") as progress:
                FolderEdit(self._state, folder, plan, self._warn).make(record, progress)
        else:
            self._state.save(record([]))
            for note in self._notes:
                self._warn(note)


def _overwritten(plan: dict[str, Any]) -> list[bytes]:
    tops = {path for path, _ in plan["conflicts"]}
    above = {folder for path in tops for folder in ancestors(path)}
    return [
        path
        for path in (plan["paths"] if tops else ())
        if path in above or not tops.isdisjoint([path, units.top_of(path)])
    ]


def _named(paths: Sequence[bytes]) -> str:
    more = f" and {len(paths) - _MAX_NAMED:,} more" * (len(paths) > _MAX_NAMED)
    return ", ".join(os.fsdecode(path or b".") for path in paths[:_MAX_NAMED]) + more
