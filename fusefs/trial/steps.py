"""The steps of a trial: snapshots of its branch, to compare with, go back to or start from."""

import errno
import os
import time
from collections.abc import Callable
from contextlib import suppress

from fusefs.commands.trees import (
    create_branch,
    create_snapshot,
    delete_tree,
    rollback_branch,
    take_snapshot,
)
from fusefs.trial.state import spare, unfinished
from fusefs.trial.state.ledger import Step, TrialLedger
from fusefs.trial.state.record import WITH_CONFLICTS, Trial, new_tree_name
from fusefs.trial.trials import Trials

START = "start"
MAX_UNNAMED = 200


class Steps:
    """Use it within `working`."""

    def __init__(self, trials: Trials, trial: Trial) -> None:
        self._trials, self._trial = trials, trial
        self._ledger = TrialLedger(trials.state)
        self.all = self._ledger.steps(trial)

    def find(self, label: str) -> Step:
        trial = self._trial
        for step in self.all:
            if step.label == label:
                return step
        if label == START:
            return Step(START, True, trial.created_ns, trial.base, trial.base, False)
        log = self._trials.state.hint("trial log", trial.name)
        raise OSError(errno.ENOENT, f"trial '{trial.name}' has no step '{label}': see `{log}`")

    def take(self, label: str | None = None, note: str = "") -> Step:
        """A label that is in use moves here, and its earlier step gets a number."""
        snapshot = new_tree_name("step")
        self._trials.image.ask(create_snapshot(name=snapshot, branch=self._trial.branch))
        return self._add(snapshot, label, note)

    def take_if_changed(self) -> None:
        image, branch = self._trials.image, self._trial.branch
        taken = image.ask(take_snapshot(new_tree_name("step"), branch, True, False))
        if taken["is_new"]:
            self._add(taken["name"], None, "automatic")
        elif not self.all or self.all[-1].snapshot != taken["name"]:
            self.take(note="automatic")

    def roll_back(self, label: str, warn: Callable[[str], None]) -> Step:
        """Returns the step that has what was replaced."""
        trials, trial, step = self._trials, self._trial, self.find(label)
        is_in_place = step.base == trial.base and step.had_conflicts <= trial.had_conflicts
        if not is_in_place and trials.is_running(trial):
            raise OSError(
                errno.EBUSY,
                f"trial '{trial.name}' was updated or partly kept after step '{label}': end its "
                "`fusefs run`, and then roll back",
            )
        if not is_in_place:
            trials.claim(trial)
        spare.release(trials.state.path)
        # It is listed before anything is replaced, so that no crash can make garbage of it.
        saved = self.take(self._free_label("before-rollback-"), f"before a rollback to {label}")
        trials.note_use(trial)
        if is_in_place:
            request = rollback_branch(step.snapshot, trial.branch)
            exact = trials.image.ask(request, write=lambda line: warn(os.fsdecode(line)))
            self.all[-1] = saved._replace(snapshot=exact)  # The command may have written since.
            self._ledger.save()
            self._delete(saved)
            if trials.is_running(trial):
                spare.take(trials.state.path)
        else:
            seen_ns = trial.updated_ns * (trial.updated_ns < step.created_ns)
            new = self._branch_from(step, trial._replace(updated_ns=seen_ns))
            record = trials.state.load().replacing(trial, new).with_rest_from(new, step.created_ns)
            trials.state.save(record)
            trials.image.sweep(record)
        return saved

    def start_another(self, name: str | None) -> Trial:
        """A new trial, with all the changes that this one has now."""
        state, source = self._trials.state, self._trial
        record = state.load()
        if name and record.named(name):
            remedy = "give the new trial another name, or leave out --from to go back into that one"
            raise OSError(errno.EEXIST, f"there is a trial '{name}' already: {remedy}")
        snapshot, now_ns = new_tree_name("step"), time.time_ns()
        self._trials.image.ask(create_snapshot(name=snapshot, branch=source.branch))
        note = f"from trial {source.name}"
        step = Step(START, True, now_ns, snapshot, source.base, source.had_conflicts, note)
        new = self._branch_from(step, source._replace(name=name or record.free_name()))
        seen_ns = (source.updated_ns or source.created_ns) * source.is_live
        new = new._replace(created_ns=now_ns, updated_ns=seen_ns)
        self._ledger.steps(new).append(step)
        self._ledger.save()
        state.save(record.with_newest(new))
        return new

    def _branch_from(self, step: Step, like: Trial) -> Trial:
        state = self._trials.state
        branch = new_tree_name(WITH_CONFLICTS if step.had_conflicts else "trial")
        self._trials.image.ask(create_branch(name=branch, snapshot=step.snapshot))
        if not self._trials.is_running(self._trial):
            unfinished.carry_over(state, self._trial.branch, branch)
        return like._replace(branch=branch, base=step.base)

    def _add(self, snapshot: bytes, label: str | None, note: str) -> Step:
        trial, number = self._trial, self._free_label("")
        step = Step(
            label or number,
            bool(label),
            time.time_ns(),
            snapshot,
            trial.base,
            trial.had_conflicts,
            note,
        )
        for index, earlier in enumerate(self.all):
            if earlier.label == label:
                self.all[index] = earlier._replace(
                    label=number, is_named=False, note=f"was {label}"
                )
        self.all.append(step)
        unnamed = sorted((it for it in self.all if not it.is_named), key=lambda it: int(it.label))
        dropped = unnamed[:-MAX_UNNAMED]
        self.all[:] = [it for it in self.all if it not in dropped]
        self._ledger.save()
        for old in dropped:
            self._delete(old)
        return step

    def _free_label(self, prefix: str) -> str:
        ends = [it.label.removeprefix(prefix) for it in self.all if it.label.startswith(prefix)]
        numbers = [int(end) for end in ends if end.isascii() and end.isdigit()]
        return f"{prefix}{max(numbers, default=0) + 1}"

    def _delete(self, step: Step) -> None:
        with suppress(OSError):  # What stays goes with the next sweep.
            self._trials.image.ask(delete_tree("snapshot", step.snapshot))
