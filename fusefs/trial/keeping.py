"""Keeping a trial, undoing a keep and updating a trial. Each is a merge with the real folder."""

import errno
import os
import posixpath
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from typing import NamedTuple

from fusefs.commands.command import Request
from fusefs.commands.diff import diff
from fusefs.commands.keeping import (
    KeepPlan,
    find_renames,
    find_unsettled,
    merge_scope,
    plan_keep,
    plan_merge,
    update_trial,
)
from fusefs.commands.merging import ConflictFacts, MergeFacts
from fusefs.commands.trees import create_snapshot
from fusefs.host.mount_table import is_within
from fusefs.jobs import Result
from fusefs.storage import Progress
from fusefs.transfer.entry import ancestors
from fusefs.transfer.mirror import units
from fusefs.trial import files, times
from fusefs.trial.apply import Action, Plan, make, refuse_if_written, tied_to
from fusefs.trial.folder import Folder
from fusefs.trial.image import Image
from fusefs.trial.refresh import Refresh
from fusefs.trial.rescue import base_for, set_aside
from fusefs.trial.scan import Scan, has_unseen_links
from fusefs.trial.state import WITH_CONFLICTS, Keep, Record, State, Trial, Warn, new_tree_name

ProgressBar = Callable[[str], AbstractContextManager[Callable[[Progress], None]]]

MAX_KEEPS = 10
_MAX_NAMED = 10


class Options(NamedTuple):
    paths: Sequence[bytes] = ()  # Only these, as the user gave them.
    force: bool = False
    merge: bool = False
    is_dry: bool = False
    left: Sequence[bytes] = ()  # Those that the user chose not to keep.


class UnsettledError(OSError):
    """An update left conflicts in the trial, and they still stand."""

    def __init__(self, conflicts: list[ConflictFacts]) -> None:
        super().__init__(errno.EBUSY, "the trial has conflicts")
        self.conflicts = conflicts


class Keeper:
    """Use it while the state is locked, and for one keep, undo or update."""

    def __init__(self, state: State, warn: Warn, progress_bar: ProgressBar) -> None:
        self._state, self._warn, self._progress_bar = state, warn, progress_bar
        self._image = Image(state)
        self._before = self._after = b""  # Snapshots of the folder, and of what it is to be.
        self._seen: dict[bytes, bytes] = {}
        self._aliases: set[bytes] = set()
        self._left_out: list[bytes] = []
        self._notes: list[str] = []

    def keep(self, trial: Trial, options: Options) -> KeepPlan:
        """If the plan has conflicts, nothing was done unless by force."""
        state, image = self._state, self._image
        chosen = [self.from_top(path) for path in options.paths] or [b""]
        record, tried = state.load(), new_tree_name("tried")
        with closing(Folder(state.folder)) as folder, closing(self):
            image.ask(create_snapshot(name=tried, branch=trial.branch))
            paths = self._mirror(folder, trial.base, tried, None)
            tied = [] if b"" in chosen else self._tied(record, trial, tried, chosen, paths)
            _refuse_to_take(options.left, chosen + tied)
            self.refuse_if_unsettled(trial, chosen + tied)
            plan = self._plan(trial.base, tried, paths, chosen + tied, options)
            is_refused = bool(plan["conflicts"]) and not options.force
            is_partial = plan["may_have_moved"] or has_unseen_links(self._seen)
            if is_partial and (options.merge or is_refused):
                self._refresh(Refresh(state, folder.top))
                plan = self._plan(trial.base, tried, paths, chosen + tied, options, is_whole=True)
            actions = self._actions_of(plan, folder, "keep")
            if options.is_dry or (plan["conflicts"] and not options.force):
                return plan
            if tied:
                self._notes.append(
                    f"also kept, so as to split no rename or database: {named(tied)}"
                )
            if conflicts := [it["path"] for it in plan["conflicts"]]:
                undo = state.hint("trial undo")
                self._notes.append(f"overwrote {named(conflicts)}: `{undo}` brings that back")
            if plan["rest"]:
                base = base_for(image, tried, trial.base, plan["rest"])
                record = record.replacing(trial, trial._replace(base=base))
            else:
                record = record.without(trial)
            if plan["matters"] and len(record.keeps) >= MAX_KEEPS:
                record = self._forget_oldest(record)
            keep = Keep(trial, self._before, self._after, plan["paths"], _overwritten(plan))

            def finished(inexact: list[bytes]) -> Record:
                keeps = (*record.keeps, keep._replace(inexact=inexact))
                return record._replace(keeps=keeps) if plan["matters"] else record

            is_forward = bool(actions) and self._has_changed_since(folder, trial)
            self._apply("keep", folder, actions, is_forward, finished)
        return plan

    def undo(self, force: bool) -> tuple[Trial | None, list[ConflictFacts]]:
        """Return the trial, which is back as it was before the keep, unless conflicts stop that."""
        state, image, record = self._state, self._image, self._state.load()
        keep = record.last_keep
        if keep is None:
            remedy = f"the last {MAX_KEEPS} are remembered, until they are undone"
            raise OSError(errno.ENOENT, f"there is no keep to undo: {remedy}", state.folder)
        with closing(Folder(state.folder)) as folder, closing(self):
            paths = self._mirror(folder, keep.after, keep.before, [*keep.paths])
            options = Options(force=force)
            plan = self._plan(keep.after, keep.before, paths, [b""], options, undone=keep)
            actions = self._actions_of(plan, folder, "undo")
            if plan["conflicts"] and not force:
                return None, plan["conflicts"]
            trial = keep.trial
            if record.without(trial).named(trial.name):
                trial = trial._replace(name=record.free_name())
            record = record.with_newest(trial)._replace(keeps=record.keeps[:-1])
            if conflicts := [it["path"] for it in plan["conflicts"]]:
                trees = self._before, self._after
                record = set_aside(image, record, *trees, plan["paths"], trial.created_ns)
                self._note_set_aside(record, "the undo", conflicts)
            self._apply("undo", folder, actions, True, lambda _: record)
        return trial, []

    def update(self, trial: Trial) -> MergeFacts:
        """The trial gets a new branch and a new base, which one write of the record puts in use."""
        state = self._state
        with closing(Folder(state.folder)) as folder, closing(self):
            self.refuse_if_unsettled(trial)
            self._refresh(Refresh(state, folder.top))
            base, label = new_tree_name("base"), os.fsencode(trial.name)
            branches = new_tree_name("trial"), new_tree_name(WITH_CONFLICTS)
            facts = self._ask_new(update_trial(trial.base, trial.branch, label, base, *branches))
            new = trial._replace(branch=branches[bool(facts["conflicts"])], base=base)
            if unfinished := files.read(state.cut_short_path(trial.branch)):
                files.write(state.cut_short_path(new.branch), unfinished)
            state.save(state.load().replacing(trial, new))
        return facts

    def refuse_if_unsettled(self, trial: Trial, chosen: Sequence[bytes] = (b"",)) -> None:
        if trial.had_conflicts:
            tops, found = set(chosen), self._ask_new(find_unsettled(trial.base, trial.branch))
            found = [it for it in found if tops & {it["path"], *ancestors(it["path"])}]
            if found:
                raise UnsettledError(found)

    def close(self) -> None:
        with suppress(OSError):  # What stays goes with the next sweep.
            self._image.sweep(self._state.load())

    def from_top(self, path: bytes) -> bytes:
        folder = self._state.folder
        if not path:
            raise OSError(errno.EINVAL, "a --path is empty: give a file or a folder")
        if path.startswith(b"/") and is_within(os.fsdecode(path), folder):
            path = path[len(os.fsencode(folder)) :]
        path = posixpath.normpath(path.lstrip(b"/") or b".")
        return b"" if path == b"." else path

    def _ask_new(self, request: Request[Result]) -> Result:
        try:
            return self._image.ask(request)
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
            problem = "an older fusefs is running a trial here, and cannot do this: end that first"
            raise OSError(errno.ENOSYS, problem) from None

    def _mirror(
        self, folder: Folder, old: bytes, new: bytes, paths: list[bytes] | None
    ) -> list[bytes]:
        """Bring what a merge reads of the folder into the image. Returns the paths to merge."""
        scope = self._image.ask(merge_scope(old, new, paths))
        paths, alone, whole = scope["paths"], set(scope["alone"]), scope["whole"]
        self._aliases = folder.aliases(paths)
        alone.update(*map(units.beside, paths))  # The daemon of version 1.1 names none of these.
        self._refresh(Refresh(self._state, folder.top, alone, whole, self._aliases))
        return paths

    def _refresh(self, refresh: Refresh) -> None:
        with self._progress_bar("checking") as progress:
            refresh.copy(self._image, progress)
        self._seen, self._left_out = refresh.scan.signatures, [*refresh.scan.left_out]

    def _plan(
        self,
        old: bytes,
        new: bytes,
        paths: list[bytes],
        chosen: list[bytes],
        options: Options,
        *,
        is_whole: bool = False,
        undone: Keep | None = None,
    ) -> KeepPlan:
        self._before, self._after = new_tree_name("before"), new_tree_name("after")
        what = old, new, paths, chosen, self._left_out
        request = plan_keep(
            *what,
            save_as=[] if options.is_dry else [self._before, self._after],
            merges_lines=options.merge,
            force=options.force,
            is_whole=is_whole,
            is_undo=bool(undone),
            inexact=[*undone.inexact] if undone else [],
        )
        try:
            return self._ask_new(request)
        except OSError as error:
            if error.errno != errno.ENOSYS or options.merge or options.is_dry:
                raise
        plan, self._after = self._image.ask(plan_merge(*what)), new  # For a daemon of version 1.1.
        self._image.ask(create_snapshot(name=self._before, branch=None))
        return KeepPlan(
            actions=plan["actions"],
            paths=plan["paths"],
            staying=plan["staying"],
            matters=plan["matters"],
            rest=plan["rest"],
            changes=[],
            conflicts=[{"path": it, "kind": "", "reason": why} for it, why in plan["conflicts"]],
            mergeable=[],
            may_have_moved=False,
        )

    def _tied(
        self, record: Record, trial: Trial, tried: bytes, chosen: list[bytes], paths: list[bytes]
    ) -> list[bytes]:
        """Keeping a part gave the rest new inode numbers, so the earlier bases are asked too."""
        renames = self._renames(trial.base, tried)
        kept: set[bytes] = set()
        for keep in reversed(record.keeps):
            if keep.trial.branch == trial.branch:
                kept.update(keep.paths)
                earlier = self._renames(keep.trial.base, tried)
                renames += [ends for ends in earlier if ends[0] not in kept]
        return units.completing(chosen, paths, renames)

    def _renames(self, old: bytes, new: bytes) -> list[tuple[bytes, bytes]]:
        """The daemon of version 1.1 knows only those that kept their inode."""
        try:
            return self._image.ask(find_renames(old, new))
        except OSError as error:
            if error.errno != errno.ENOSYS:
                raise
        changes = self._image.ask(diff(old, new))
        return [(it["old_path"], it["path"]) for it in changes if it["old_path"]]

    def _actions_of(self, plan: KeepPlan, folder: Folder, verb: str) -> list[Action]:
        actions = [Action(*action) for action in plan["actions"]]
        refuse_if_written(folder, {it: it for it in tied_to(actions) & self._seen.keys()}, verb)
        held = "later work" if verb == "undo" else "what the trial could not see"
        self._notes += [f"{named([path])} stays, since it holds {held}" for path in plan["staying"]]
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
            f"{what} overwrote {named(paths)}: that waits in trial '{name}', and "
            f"`{self._state.hint('trial keep', name)}` brings it back"
        )

    def _apply(
        self,
        verb: str,
        folder: Folder,
        actions: list[Action],
        is_forward: bool,
        record: Callable[[list[bytes]], Record],
    ) -> None:
        if actions:
            seen, aliases, notes = self._seen, self._aliases, self._notes
            plan = Plan(verb, actions, self._after, self._before, seen, aliases, is_forward, notes)
            with self._progress_bar("writing") as progress:
                make(self._state, plan, {b"": folder}, record, progress, self._warn)
        else:
            self._state.save(record([]))
            for note in self._notes:
                self._warn(note)


def _refuse_to_take(left: Sequence[bytes], taken: list[bytes]) -> None:
    tops = set(taken)
    if needed := [path for path in left if not tops.isdisjoint([path, *ancestors(path)])]:
        problem = f"nothing was kept, since a rename ties what you chose to {named(needed)}"
        raise OSError(errno.EINVAL, f"{problem}: choose both, or neither")


def _overwritten(plan: KeepPlan) -> list[bytes]:
    """The paths at which force replaced the folder's own changes, and the folders above them."""
    tops = {units.top_of(it["path"]) for it in plan["conflicts"]}
    above = {folder for path in tops for folder in ancestors(path)}
    return [
        path
        for path in (plan["paths"] if tops else ())
        if path in above or not tops.isdisjoint([units.top_of(path), *ancestors(path)])
    ]


def named(paths: Sequence[bytes]) -> str:
    more = f" and {len(paths) - _MAX_NAMED:,} more" * (len(paths) > _MAX_NAMED)
    return ", ".join(os.fsdecode(path or b".") for path in paths[:_MAX_NAMED]) + more
