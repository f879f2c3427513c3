"""Making the outcome a tree: each name has a folder and one file, and no folder holds itself.

Each fault is a conflict. It is mended by putting files where the preferred side has them, which may
show further faults, but ends, since that side is a tree.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Generator
from functools import partial

from fusefs.fs.records.inode import ROOT
from fusefs.fs.tree.merge.outcome import Outcome
from fusefs.fs.tree.merge.sides import Place, SideTree, Work

_Mends = Generator[None, None, list[Callable[[], None]]]


def settle(outcome: Outcome) -> Work:
    shape = _Shape(outcome)
    while mends := (
        (yield from shape.orphans())
        or (yield from shape.cycles())
        or (yield from shape.shared_names())
    ):
        for mend in mends:
            mend()
            yield


class _Shape:
    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._ours, self._theirs = outcome, outcome.ours, outcome.theirs

    def orphans(self) -> _Mends:
        outcome, ours = self._outcome, self._ours
        found: set[tuple[int, int]] = set()
        for file, decision in outcome.decisions.items():
            found.update((file, it) for it, _ in decision.places if not outcome.places(it))
            node = None if decision.places else ours.node(file)
            for name in ours.tree.names(node) if node and node.is_directory else ():
                if (file, name) in outcome.places(child := ours.at((file, name))):
                    found.add((child, file))
                yield
            yield
        mends: list[Callable[[], None]] = []
        for file, folder in sorted(found):
            holder = ours if ours.node(folder) else self._theirs
            is_lenient = folder in outcome.lenient
            if not (is_lenient or outcome.disputed & {file, folder}):
                deeds = holder.describe(file), f"deleted {self._name(folder)}, which holds it"
                outcome.conflict(file, "deleted", deeds if holder is ours else deeds[::-1])
            if is_lenient or outcome.rules.labels or outcome.winner.node(folder):
                is_preferred = outcome.winner.node(folder)
                mends.append(partial(self._put, folder, outcome.winner if is_preferred else holder))
            else:
                mends.append(partial(self._put, file, outcome.winner))
            yield
        return mends

    def cycles(self) -> _Mends:
        outcome, winner = self._outcome, self._outcome.winner
        seen = {ROOT}
        mends: list[Callable[[], None]] = []
        for file, decision in list(outcome.decisions.items()):
            way: dict[int, None] = {}
            while decision.places and file not in seen:
                seen.add(file)
                way[file] = None
                file = min(outcome.places(file))[0]
                yield
            for it in [*way][[*way].index(file) :] if file in way else ():
                if winner.node(it) and winner.places(it) != outcome.places(it):
                    moved, rival = self._ours.describe(it), self._theirs.describe(it)
                    other = "moved that place into it"
                    is_ours = self._ours.did(it).places
                    outcome.conflict(it, "cycle", (moved, other) if is_ours else (other, rival))
                    mends.append(partial(self._put, it, winner))
        return mends

    def shared_names(self) -> _Mends:
        outcome, ours, theirs = self._outcome, self._ours, self._theirs
        comers: defaultdict[Place, list[int]] = defaultdict(list)
        for file, decision in outcome.decisions.items():
            for place in decision.places - ours.places(file):
                comers[place].append(file)
            yield
        mends: list[Callable[[], None]] = []
        for place, files in comers.items():
            holder = ours.at(place)
            if holder and place in outcome.places(holder):
                if not outcome.disputed >= {holder, files[0]}:
                    deeds = self._came(ours, holder, place), self._came(theirs, files[0], place)
                    path = (outcome.known_path(place[0]) + b"/" + place[1]).lstrip(b"/")
                    outcome.conflict(holder, "name", deeds, path=path, shown=None)
                outcome.disputed.update(files)
                if outcome.rules.labels:
                    mends += [partial(self._put_beside, file, place) for file in files]
                else:
                    mends += [partial(self._put, it, outcome.winner) for it in (holder, *files)]
            yield
        return mends

    def _put(self, file: int, side: SideTree) -> None:
        self._outcome.decision(file).places = side.places(file)
        self._outcome.disputed.add(file)
        if file in self._outcome.lenient:
            self._outcome.disputed.discard(file)

    def _put_beside(self, file: int, place: Place) -> None:
        decision = self._outcome.decision(file)
        decision.places = decision.places - {place} | {self._outcome.second_place(place)}

    def _came(self, side: SideTree, file: int, place: Place) -> str:
        base, node = self._outcome.base, side.node(file)
        if place in base.places(file):
            return side.describe(file)
        if paths := base.paths(file):
            return f"gave {os.fsdecode(paths[0])} that name"
        return "added a folder there" if node and node.is_directory else "added a file there"

    def _name(self, file: int) -> str:
        return os.fsdecode(self._outcome.known_path(file))
