"""Keeping a trial, undoing a keep and updating a trial. Each is a merge with the real folder."""

import errno
import os
import posixpath
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from typing import NamedTuple

from fusefs.commands.areas import create_empty_branch, list_copies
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
from fusefs.commands.trial import has_changes
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host.errors import ignoring
from fusefs.quoting import listed
from fusefs.storage import Progress
from fusefs.transfer.mirror import units
from fusefs.trial.folder.folder import Folder
from fusefs.trial.folder.scan import Scan, has_unseen_links
from fusefs.trial.image.image import TrialImage
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.image.refresh import Refresh, Sparse
from fusefs.trial.keeping import times
from fusefs.trial.keeping.apply import Action, EditPlan, apply_plan, refuse_if_written, tied_to
from fusefs.trial.keeping.reach import KeepReach
from fusefs.trial.keeping.set_aside import base_for, set_aside
from fusefs.trial.state import unfinished
from fusefs.trial.state.ledger import TrialLedger
from fusefs.trial.state.record import WITH_CONFLICTS, Keep, Record, Trial, new_tree_name
from fusefs.trial.state.state import FolderState, Warn

ProgressBar = Callable[[str], AbstractContextManager[Callable[[Progress], None]]]

MAX_KEEPS = 10
_NO_COPY = (
    "the trial has no copy of its data, and the original is gone or unreadable: put that back, "
    "or keep the rest with --exclude"
)


class KeepOptions(NamedTuple):
    paths: Sequence[bytes] = ()  # Only these, as the user gave them.
    force: bool = False
    merge: bool = False
    is_dry: bool = False
    left: Sequence[bytes] = ()  # Those that the user chose not to keep.
    outside: bool = False  # Also what was staged outside the folder.


class UnsettledError(OSError):
    """An update left conflicts in the trial, and they still stand."""

    def __init__(self, conflicts: list[ConflictFacts]) -> None:
        super().__init__(errno.EBUSY, "the trial has conflicts")
        self.conflicts = conflicts


class Keeper:
    """Use it while the state is locked, and for one keep, undo or update."""

    def __init__(self, state: FolderState, warn: Warn, progress_bar: ProgressBar) -> None:
        self._state, self._warn, self._progress_bar = state, warn, progress_bar
        self._image = TrialImage(state)
        self._before = self._after = b""  # Snapshots of the folder, and of what it is to be.
        self._seen: dict[bytes, bytes] = {}
        self._aliases: set[bytes] = set()
        self._left_out: list[bytes] = []
        self._notes: list[str] = []
        self._reach = KeepReach.of(state, Trial("", b"", b"", 0, []))
        self._sparse_mirror = b""

    def keep(self, trial: Trial, options: KeepOptions) -> KeepPlan:
        """If the plan has conflicts, nothing was done unless by force."""
        state, record, made_ns = self._state, self._state.load(), time.time_ns()
        reach = self._reach = KeepReach.of(state, trial, outside=options.outside)
        for path in options.paths if not (options.outside or options.left) else ():
            if reach.is_outside(path, trial):
                raise OSError(errno.EINVAL, "it lies outside the folder: add --outside", path)
        chosen = [reach.from_top(path) for path in options.paths] or [b""]
        with closing(self), closing(Folder(reach.top)) as folder:
            old, tried, has_more = self._trees(trial)
            paths = self._mirror(folder, old, tried, None)
            tied = [] if b"" in chosen else self._tied(record, trial, old, tried, chosen, paths)
            _refuse_to_take([*map(reach.from_top, options.left)], chosen + tied)
            self._refuse_if_unsettled(trial, old, tried, chosen + tied)
            plan = self._plan(old, tried, paths, chosen + tied, options)
            is_refused = bool(plan["conflicts"]) and not options.force
            is_partial = plan["may_have_moved"] or has_unseen_links(self._seen)
            if is_partial and (options.merge or is_refused) and not reach.like.is_live:
                self._refresh(folder)
                plan = self._plan(old, tried, paths, chosen + tied, options, is_whole=True)
            if reach.like.is_live and not (options.merge or options.force):
                own = {*paths, *_kept_before(record, trial, options.outside)}
                plan = reach.with_shared_repositories(plan, folder, trial, own)
            actions = self._actions_of(plan, folder, "keep")
            shown = reach.shown_plan(plan)
            if options.is_dry or (plan["conflicts"] and not options.force):
                return shown
            if tied:
                also = listed([*map(reach.name, tied)])
                self._notes.append(f"also kept, so as to split no rename or database: {also}")
            if conflicts := [it["path"] for it in shown["conflicts"]]:
                undo = state.hint("trial undo")
                self._notes.append(f"overwrote {listed(conflicts)}: `{undo}` brings that back")
            keep = Keep(trial, self._before, self._after, plan["paths"], _overwritten(plan))
            if trial.is_live:
                keep = keep._replace(is_outside=bool(reach.like.staged), made_ns=made_ns)
            if not (plan["rest"] or has_more):
                record = record.without(trial)
            elif not trial.is_live:
                base = base_for(self._image, tried, trial.base, plan["rest"])
                record = record.replacing(trial, trial._replace(base=base))
            elif plan["matters"]:
                place, done = trial.place * (not keep.is_outside), {*paths} - {*plan["rest"]}
                kept = [posixpath.join(place, path).rstrip(b"/") for path in done]
                record = self._replacing(record, trial, LiveTrial(state, trial).without(kept))
                keep = keep._replace(kept=b"\0".join([*kept, b""]))
            if plan["matters"] and len(record.keeps) >= MAX_KEEPS:
                record = self._forget_oldest(record)

            def finished(inexact: list[bytes]) -> Record:
                keeps = (*record.keeps, keep._replace(inexact=inexact))
                return record._replace(keeps=keeps) if plan["matters"] else record

            moves_times = bool(actions) and self._has_changed_since(folder, trial)
            self._apply("keep", folder, actions, moves_times, finished)
        return shown

    def undo(self, force: bool) -> tuple[Trial | None, list[ConflictFacts]]:
        """Return the trial, which is back as it was before the keep, unless conflicts stop that."""
        state, record = self._state, self._state.load()
        keep = record.last_keep
        if keep is None:
            remedy = f"the last {MAX_KEEPS} are remembered, until they are undone"
            raise OSError(errno.ENOENT, f"there is no keep to undo: {remedy}", state.folder)
        reach = self._reach = KeepReach.of(state, keep.trial, outside=keep.is_outside)
        with closing(self), closing(Folder(reach.top)) as folder:
            paths = [*keep.paths, *reach.later_git_work(folder, keep)]
            paths = self._mirror(folder, keep.after, keep.before, paths)
            options = KeepOptions(force=force)
            plan = self._plan(keep.after, keep.before, paths, [b""], options, undone=keep)
            actions = self._actions_of(plan, folder, "undo")
            conflicts = reach.shown_plan(plan)["conflicts"]
            if conflicts and not force:
                return None, conflicts
            trial = keep.trial
            left = next((it for it in record.trials if it.branch == trial.branch), None)
            if rest := rest_of(record, keep):  # It may have later work.
                kept = keep.kept.split(b"\0")[:-1]
                trial = LiveTrial(state, rest).without(kept, back_to=trial.branch)
                record = self._replacing(record, rest, trial)
                self._note_steps_since(rest, keep)
            if record.without(trial).named(trial.name):
                trial = trial._replace(name=record.free_name())
            record = record.with_newest(trial)._replace(keeps=record.keeps[:-1])
            if conflicts:
                trees = self._before, self._after
                record = set_aside(state, record, *trees, plan["paths"], reach.like)
                self._note_set_aside(record, "the undo", [it["path"] for it in conflicts])
                if len(plan["paths"]) > len(_overwritten(plan)):
                    self._notes[-1] += ", with the keep's other changes unless you give --path"
            self._apply("undo", folder, actions, True, lambda _: record)
            if left:
                self._rebase_steps(left, trial.base)
        return trial, []

    def _rebase_steps(self, left: Trial, base: bytes) -> None:
        """A step that was taken after a partial keep must again count the kept part as changes."""
        ledger = TrialLedger(self._state)
        steps = ledger.steps(left)
        if base != left.base and any(it.base == left.base for it in steps):
            steps[:] = [it._replace(base=base) if it.base == left.base else it for it in steps]
            ledger.save()

    def _note_steps_since(self, rest: Trial, keep: Keep) -> None:
        """A keep takes its paths out of a live trial's tree, and so out of the later steps."""
        steps = TrialLedger(self._state).steps(rest)
        if later := [os.fsencode(it.label) for it in steps if it.created_ns > keep.made_ns]:
            self._notes.append(
                f"the undone changes are back in the trial, but not in its steps {listed(later)}: "
                "a rollback to one of those leaves them out"
            )

    def update(self, trial: Trial) -> MergeFacts:
        """The trial gets a new branch and a new base, which one write of the record puts in use."""
        state, image, began_ns = self._state, self._image, time.time_ns()
        reach = self._reach = KeepReach.of(state, trial, outside=True)
        with closing(self), closing(Folder(reach.top)) as folder:
            old, tried = (
                LiveTrial(state, trial).whole() if trial.is_live else (trial.base, trial.branch)
            )
            self._refuse_if_unsettled(trial, old, tried)
            alone, whole = None, None
            if trial.is_live:  # Elsewhere it sees the host as it is already.
                scope = image.ask(merge_scope(old, tried, None))
                alone, whole = scope["alone"], scope["whole"] + image.ask(list_copies(old))
            self._refresh(folder, alone or (), [b""] if whole is None else whole)
            base, label = new_tree_name("base"), os.fsencode(trial.name)
            branches = new_tree_name("trial"), new_tree_name(WITH_CONFLICTS)
            mirror = self._sparse_mirror
            facts = image.ask_new(
                update_trial(old, tried, label, base, *branches, mirror, alone, whole)
            )
            new = trial._replace(branch=branches[bool(facts["conflicts"])], base=base)
            if trial.is_live:
                image.ask(
                    create_snapshot(name=(tried := new_tree_name("tried")), branch=new.branch)
                )
                new = LiveTrial(state, new).from_trees(base, tried)._replace(updated_ns=began_ns)
            state.save(self._replacing(state.load(), trial, new))
        return reach.shown(facts)

    def refuse_if_unsettled(self, trial: Trial) -> None:
        if trial.had_conflicts:
            self._refuse_if_unsettled(trial, *self._trees(trial)[:2])

    def _refuse_if_unsettled(
        self, trial: Trial, old: bytes, new: bytes, chosen: Sequence[bytes] = (b"",)
    ) -> None:
        if trial.had_conflicts:
            tops, found = set(chosen), self._image.ask_new(find_unsettled(old, new))
            found = [it for it in found if tops & {it["path"], *ancestors(it["path"])}]
            if found:
                raise UnsettledError([*map(self._reach.shown_conflict, found)])

    def close(self) -> None:
        with suppress(OSError):  # What stays goes with the next sweep.
            self._image.sweep(self._state.load())

    def _trees(self, trial: Trial) -> tuple[bytes, bytes, bool]:
        """Snapshots of before and after the changes in reach, and whether it has others too."""
        image, live = self._image, LiveTrial(self._state, trial)
        if not trial.is_live:
            image.ask(create_snapshot(name=(tried := new_tree_name("tried")), branch=trial.branch))
            return trial.base, tried, False
        if self._reach.like.staged:
            return *live.whole(), False
        if trial.is_lazy:
            live.refuse_if_moved()
        own, *others = live.areas(with_data=True)
        return own.old, own.new, any(image.ask(has_changes(it.old, it.new)) for it in others)

    def _replacing(self, record: Record, trial: Trial, new: Trial) -> Record:
        unfinished.carry_over(self._state, trial.branch, new.branch)
        return record.replacing(trial, new)

    def _mirror(
        self, folder: Folder, old: bytes, new: bytes, paths: list[bytes] | None
    ) -> list[bytes]:
        """Bring what a merge reads of the folder into the image. Returns the paths to merge."""
        scope = self._image.ask(merge_scope(old, new, paths))
        paths, alone, whole = scope["paths"], set(scope["alone"]), scope["whole"]
        self._aliases = folder.aliases(paths)
        alone.update(*map(units.beside, paths))  # The daemon of version 1.1 names none of these.
        self._refresh(folder, alone, whole)
        return paths

    def _refresh(
        self, folder: Folder, alone: Collection[bytes] = (), whole: Collection[bytes] = (b"",)
    ) -> None:
        reach, sparse = self._reach, None
        if reach.like.is_live:
            self._sparse_mirror = new_tree_name("mirror")
            self._image.ask_new(create_empty_branch(self._sparse_mirror))
            sparse = Sparse(self._sparse_mirror, reach.top, [*reach.roots.values()])
        absent = () if b"" in whole and not alone else self._aliases
        refresh = Refresh(self._state, folder.top, alone, whole, absent, sparse)
        with self._progress_bar("checking") as progress:
            refresh.copy(self._image, progress)
        self._seen, self._left_out = refresh.scan.signatures, [*refresh.scan.left_out]
        self._left_out += reach.anchors()

    def _plan(
        self,
        old: bytes,
        new: bytes,
        paths: list[bytes],
        chosen: list[bytes],
        options: KeepOptions,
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
            mirror=self._sparse_mirror,
        )
        try:
            return self._image.ask_new(request)
        except OSError as error:
            if self._reach.like.staged and error.filename not in (None, self._state.path):
                error.filename = self._reach.name(os.fsencode(error.filename))
            is_new = options.merge or options.is_dry or self._sparse_mirror
            if error.errno != errno.ENOSYS or is_new:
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
        self,
        record: Record,
        trial: Trial,
        old: bytes,
        tried: bytes,
        chosen: list[bytes],
        paths: list[bytes],
    ) -> list[bytes]:
        """The paths to keep besides the chosen ones, so as to split no rename or database.

        Keeping a part gave the rest new inode numbers, so the earlier bases are asked too.
        """
        renames = self._renames(old, tried)
        kept: set[bytes] = set()
        for keep in reversed(record.keeps):
            if keep.trial.branch == trial.branch:
                kept.update(keep.paths)
                earlier = self._renames(keep.trial.base, tried)
                renames += [ends for ends in earlier if ends[0] not in kept]
        return units.completing(chosen, paths, renames)

    def _renames(self, old: bytes, new: bytes) -> list[tuple[bytes, bytes]]:
        """The daemon of version 1.1 knows only those that kept their inode."""
        with ignoring(errno.ENOSYS):
            return self._image.ask(find_renames(old, new))
        changes = self._image.ask(diff(old, new))
        return [(it["old_path"], it["path"]) for it in changes if it["old_path"]]

    def _actions_of(self, plan: KeepPlan, folder: Folder, verb: str) -> list[Action]:
        actions = [Action(*action) for action in plan["actions"]]
        tied = tied_to(actions) & self._seen.keys()
        refuse_if_written(folder, {it: self._reach.name(it) for it in tied}, verb)
        held = "later work" if verb == "undo" else "what the trial could not see"
        staying = (listed([self._reach.name(path)]) for path in plan["staying"])
        self._notes += [f"{name} stays, since it holds {held}" for name in staying]
        return actions

    def _has_changed_since(self, folder: Folder, trial: Trial) -> bool:
        if self._reach.like.is_live:  # Only a scan could tell.
            return True
        scan = Scan(self._state.folder, folder.top, self._state.own_folders)
        scan.add((), [b""])
        return times.has_newer_file(scan.signatures, trial.created_ns)

    def _forget_oldest(self, record: Record) -> Record:
        oldest = record.keeps[0]
        if oldest.overwritten:
            trees = oldest.before, oldest.after
            reach = KeepReach.of(
                self._state, oldest.trial, outside=oldest.is_outside, is_used=False
            )
            record = set_aside(self._state, record, *trees, oldest.overwritten, reach.like)
            what = "a forced keep that is now too old to undo"
            self._note_set_aside(record, what, [*map(reach.name, oldest.overwritten)])
        return record._replace(keeps=record.keeps[1:])

    def _note_set_aside(self, record: Record, what: str, paths: Sequence[bytes]) -> None:
        name, outside = record.trials[0].name, ["--outside"] * bool(record.trials[0].staged)
        self._notes.append(
            f"{what} overwrote {listed(paths)}: that waits in trial '{name}', and "
            f"`{self._state.hint('trial keep', name, *outside)}` brings it back"
        )

    def _apply(
        self,
        verb: str,
        folder: Folder,
        actions: list[Action],
        moves_times: bool,
        record: Callable[[list[bytes]], Record],
    ) -> None:
        if actions:
            seen, aliases, notes = self._seen, self._aliases, self._notes
            trees, like = (self._after, self._before), self._reach.like
            plan = EditPlan(verb, actions, *trees, seen, aliases, moves_times, notes, like)
            with ExitStack() as stack, self._progress_bar("writing") as progress:
                folders = {
                    prefix: stack.enter_context(closing(Folder(root))) if prefix else folder
                    for prefix, root in self._reach.roots.items()
                }
                try:
                    apply_plan(self._state, plan, folders, record, progress, self._warn)
                except OSError as error:
                    if error.errno == errno.ENODEV:
                        error.strerror = _NO_COPY
                    raise
        else:
            self._state.save(record([]))
            for note in self._notes:
                self._warn(note)


def _refuse_to_take(left: Sequence[bytes], taken: list[bytes]) -> None:
    tops = set(taken)
    if needed := [path for path in left if not tops.isdisjoint([path, *ancestors(path)])]:
        problem = f"nothing was kept, since a rename ties what you chose to {listed(needed)}"
        raise OSError(errno.EINVAL, f"{problem}: choose both, or neither")


def rest_of(record: Record, keep: Keep) -> Trial | None:
    """What a keep left of a live trial, which went to a new branch."""
    rest = record.named(keep.trial.name) if keep.kept else None
    return rest if rest and rest.created_ns == keep.trial.created_ns else None


def _kept_before(record: Record, trial: Trial, outside: bool) -> list[bytes]:
    """The paths that earlier keeps took out of a live trial."""
    prefix = posixpath.join(trial.place * (not outside), b"")
    keeps = [it for it in record.keeps if it.trial.created_ns == trial.created_ns]
    paths = (path for it in keeps for path in it.kept.split(b"\0"))
    return [path.removeprefix(prefix) for path in paths if path.startswith(prefix)]


def _overwritten(plan: KeepPlan) -> list[bytes]:
    """The paths at which force replaced the folder's own changes, and the folders above them."""
    tops = {units.top_of(it["path"]) for it in plan["conflicts"]}
    above = {folder for path in tops for folder in ancestors(path)}
    return [
        path
        for path in (plan["paths"] if tops else ())
        if path in above or not tops.isdisjoint([units.top_of(path), *ancestors(path)])
    ]
