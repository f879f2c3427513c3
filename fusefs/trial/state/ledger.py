"""What a state knows beside its record: steps, exit codes, discarded trials, and links to trials.

It is a file of its own, since a step should not have to write the record again.
"""

import os
import time
from contextlib import suppress
from typing import NamedTuple

from fusefs.trial.state import files
from fusefs.trial.state.record import Record, Trial
from fusefs.trial.state.state import FolderState

MAX_DISCARDED = 10
DISCARDED_DAYS = 7
_DAY_NS = 86_400 * 10**9


class Step(NamedTuple):
    label: str
    is_named: bool  # If not, its label is a number, and it goes when there are too many.
    created_ns: int
    snapshot: bytes
    base: bytes  # The trial's, at the time.
    had_conflicts: bool
    note: str = ""


class Discarded(NamedTuple):
    trial: Trial
    discarded_ns: int


def key_of(trial: Trial) -> str:
    """A key that stays the same when an update gives the trial other trees."""
    return f"{trial.created_ns} {trial.name}"


class TrialLedger:
    """Read it, change it and save it while the state is locked."""

    def __init__(self, state: FolderState) -> None:
        self._state = state
        stored = files.read_json(state.ledger) or {}
        self._steps = {
            key: [Step(*it) for it in steps] for key, steps in stored.get("steps", {}).items()
        }
        self.codes: dict[str, int | None] = stored.get("codes", {})
        self.links: list[str] = stored.get("links", [])
        oldest_ns = time.time_ns() - DISCARDED_DAYS * _DAY_NS
        self._discarded = [
            Discarded(Trial.parsed(trial), when_ns)
            for trial, when_ns in stored.get("discarded", ())
            if when_ns > oldest_ns
        ]

    def steps(self, trial: Trial) -> list[Step]:
        """Oldest first. The list may be changed."""
        return self._steps.setdefault(key_of(trial), [])

    def discarded(self, record: Record) -> list[Discarded]:
        """Newest last. One that the record still has, or has again, does not count."""
        present = {trial.branch for trial in record.trials}
        return [it for it in self._discarded if it.trial.branch not in present]

    def add_discarded(self, discarded: Discarded) -> None:
        self.drop_discarded(discarded.trial)
        self._discarded = [*self._discarded, discarded][-MAX_DISCARDED:]

    def drop_discarded(self, trial: Trial) -> None:
        self._discarded = [it for it in self._discarded if it.trial.branch != trial.branch]

    def carry_over(self, old: Trial, new: Trial) -> None:
        """For a trial that comes back under another name."""
        self._steps[key_of(new)] = self.steps(old)
        if key_of(old) in self.codes:
            self.codes[key_of(new)] = self.codes[key_of(old)]

    def links_to(self, path: str) -> list[str]:
        return [link for link in self.links if _target_of(link) == path]

    def trees(self, record: Record) -> set[bytes]:
        """The trees of steps and of discarded trials, which a sweep must not delete."""
        trials = self._known(record)
        steps = [step for trial in trials for step in self.steps(trial)]
        names = {name for step in steps for name in (step.snapshot, step.base)}
        return names | Record(trials).trees()

    def save(self, record: Record | None = None) -> None:
        """Given the record, it forgets the trials that are gone."""
        if record:
            keys = {key_of(trial) for trial in self._known(record)}
            self._steps = {key: it for key, it in self._steps.items() if key in keys}
            self.codes = {key: it for key, it in self.codes.items() if key in keys}
            self._discarded = self.discarded(record)
        stored = {
            "steps": {key: steps for key, steps in self._steps.items() if steps},
            "codes": self.codes,
            "links": self.links,
            "discarded": self._discarded,
        }
        files.write_json(self._state.ledger, stored)

    def _known(self, record: Record) -> tuple[Trial, ...]:
        kept = [keep.trial for keep in record.keeps]
        return (*record.trials, *kept, *(it.trial for it in self.discarded(record)))


def _target_of(link: str) -> str | None:
    with suppress(OSError):
        return os.readlink(link)
    return None
