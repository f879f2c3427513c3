"""The record of a folder's trials, and of the keeps that can be undone."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

_RELEASED_FIELDS = 5

WITH_CONFLICTS = "trial.conflicts"


class Trial(NamedTuple):
    name: str
    branch: bytes
    base: bytes  # The tree that the branch's changes are counted from: see `Trials.areas`.
    created_ns: int
    command: list[str]
    is_lazy: bool = False  # Whether the folder was not copied first.
    staged: Sequence[str] = ()  # The folders outside it whose changes the branch holds too.
    top: str = ""  # Of a live trial: the folder that the branch's top stands for.
    place: bytes = b""  # The path from there to the trial's own folder.
    hidden: Sequence[str] | None = None  # What its guard shows as empty, if it has a guard.
    updated_ns: int = 0  # Of a live trial: when it last took in the host's work, if not at first.

    @classmethod
    def parsed(cls, row: Sequence[Any]) -> "Trial":
        trial = cls(*row)
        hidden = None if trial.hidden is None else tuple(trial.hidden)
        return trial._replace(staged=tuple(trial.staged), hidden=hidden)

    def stored(self) -> Sequence[Any]:
        """A plain trial has only the fields that version 1.1 knows."""
        is_plain = self == self.parsed(self[:_RELEASED_FIELDS])
        return self[: _RELEASED_FIELDS if is_plain else None]

    @property
    def is_live(self) -> bool:
        """Whether it shows, as the host has them now, files that it has not changed."""
        return self.is_lazy or bool(self.staged)

    @property
    def is_guarded(self) -> bool:
        return self.hidden is not None or bool(self.staged)

    @property
    def had_conflicts(self) -> bool:
        """Whether an update left some. The name says so, since version 1.1 takes no new field."""
        return self.branch.startswith(WITH_CONFLICTS.encode())


class Keep(NamedTuple):
    """What it takes to undo one."""

    trial: Trial
    before: bytes  # The folder, as far as the keep looked at it.
    after: bytes  # What the keep made of it. Only `paths` count, as 1.1 stored the trial here.
    paths: Sequence[bytes]
    overwritten: Sequence[bytes] = ()  # Those at which --force replaced the folder's own changes.
    inexact: Sequence[bytes] = ()  # Those whose mode, owner or xattrs the host did not take.
    is_outside: bool = False  # Whether it took all of the trial's areas, and its trees have them.
    made_ns: int = 0  # Of a live trial's.
    kept: bytes = b""  # If that left a rest, the paths that went out of it, each with a NUL after.


class Record(NamedTuple):
    """A tree of the image that this does not name is garbage."""

    trials: tuple[Trial, ...] = ()  # The last was run last.
    keeps: tuple[Keep, ...] = ()  # Those that can be undone. The last was made last.
    committed: str = ""  # The id of the last journal whose changes stand.

    @classmethod
    def parsed(cls, stored: dict[str, Any]) -> "Record":
        # Version 1.1 knows only "last_keep". Lists of paths are packed, to load quickly.
        keeps = [
            [*keep[:3], *(packed.split(b"\0")[:-1] for packed in keep[3:6]), *keep[6:]]
            for keep in stored.get("keeps", ())
        ] or filter(None, [stored["last_keep"]])
        return cls(
            tuple(Trial.parsed(trial) for trial in stored["trials"]),
            tuple(Keep(Trial.parsed(keep[0]), *keep[1:]) for keep in keeps),
            stored["committed"],
        )

    def stored(self) -> dict[str, Any]:
        keeps = [
            [
                keep.trial.stored(),
                *keep[1:3],
                *(b"\0".join([*paths, b""]) for paths in keep[3:6]),
                *(keep[6:] if keep.made_ns else ()),
            ]
            for keep in self.keeps
        ]
        trials = [trial.stored() for trial in self.trials]
        return {**self._asdict(), "trials": trials, "keeps": keeps, "last_keep": None}

    @property
    def last_keep(self) -> Keep | None:
        return self.keeps[-1] if self.keeps else None

    def without(self, trial: Trial) -> "Record":
        return self._replace(trials=tuple(it for it in self.trials if it.branch != trial.branch))

    def with_newest(self, trial: Trial) -> "Record":
        return self._replace(trials=(*self.without(trial).trials, trial))

    def replacing(self, trial: Trial, new: Trial) -> "Record":
        return self._replace(trials=tuple(new if it == trial else it for it in self.trials))

    def with_rest_from(self, trial: Trial, time_ns: int) -> "Record":
        """A trial that is back at that time is no longer the rest that its later keeps left."""
        keeps = (
            it._replace(kept=b"")
            if it.trial.created_ns == trial.created_ns and it.made_ns > time_ns
            else it
            for it in self.keeps
        )
        return self._replace(keeps=tuple(keeps))

    def named(self, name: str) -> Trial | None:
        return next((trial for trial in self.trials if trial.name == name), None)

    def free_name(self) -> str:
        """A number above any in use."""
        trials = [*self.trials, *(keep.trial for keep in self.keeps)]
        numbers = [int(it.name) for it in trials if it.name.isascii() and it.name.isdigit()]
        return str(max(numbers, default=0) + 1)

    def trees(self) -> set[bytes]:
        names = {name for trial in self.trials for name in (trial.branch, trial.base)}
        for keep in self.keeps:
            names |= {keep.trial.branch, keep.trial.base, keep.before, keep.after}
        return names


def new_tree_name(role: str) -> bytes:
    return f"{role}.{os.urandom(6).hex()}".encode()
