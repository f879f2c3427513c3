"""The merged tree while it is being decided. What has no decision is as ours has it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from fusefs import databases
from fusefs.fs.records.inode import ROOT
from fusefs.fs.records.limits import INODE_BITS, MAX_NAME_BYTES
from fusefs.fs.tree.merge.plan import Attributes, Conflict, ConflictKind, Rules, Side
from fusefs.fs.tree.merge.sides import Place, SideTree, TreeById
from fusefs.fs.tree.prefixes import TOP, Prefix

SECOND_SUFFIX = b".fusefs-conflict"

_ROOM_FOR_SUFFIXES = 40


@dataclass(slots=True)
class Decision:
    places: frozenset[Place]  # Empty if the file is deleted.
    data: Side | bytes
    attributes: Attributes | None
    mtime_ns: int | None = None
    origin: int = 0  # For a second file, the file whose other version it is.


class Outcome:
    def __init__(self, base: TreeById, ours: SideTree, theirs: SideTree, rules: Rules) -> None:
        self.base, self.ours, self.theirs, self.rules = base, ours, theirs, rules
        self.winner = theirs if rules.prefer is Side.THEIRS and not rules.labels else ours
        self.decisions: dict[int, Decision] = {}
        self.conflicts: dict[bytes, Conflict] = {}
        self.disputed: set[int] = set()
        self.lenient: set[int] = (
            set()
        )  # Folders whose deletion is undone, with no conflict, if used.
        self._seconds: dict[int, Side | bytes] = {}
        self._second_places: set[Place] = set()
        self._prefixes = {ROOT: TOP}

    def decision(self, file: int) -> Decision:
        return self.decisions.get(file) or self.take(file, self.ours)

    def take(self, file: int, side: SideTree) -> Decision:
        """Decide for the file as a side has it."""
        holder = next((it for it in (side, self.ours) if it.node(file)), self.theirs)
        node = holder.node(file)
        mtime_ns = node.mtime_ns if node and holder is self.theirs else None
        decision = Decision(side.places(file), holder.side, holder.attributes(file), mtime_ns)
        self.decisions[file] = decision
        return decision

    def places(self, file: int) -> frozenset[Place]:
        decision = self.decisions.get(file)
        return decision.places if decision else self.ours.places(file)

    def paths(self, file: int) -> list[bytes]:
        """Ask only once the shape is settled."""
        return sorted(self._prefix(folder).path(name) for folder, name in self.places(file))

    def forget_paths(self) -> None:
        self._prefixes = {ROOT: TOP}

    def known_path(self, file: int) -> bytes:
        paths = self.ours.paths(file) or self.base.paths(file) or self.theirs.paths(file)
        return paths[0] if paths else b""

    def conflict(
        self,
        file: int,
        kind: ConflictKind,
        deeds: tuple[str, str] | None = None,
        *,
        path: bytes | None = None,
        shown: Side | bytes | None = b"",
    ) -> None:
        """`shown` is what a second file would hold: b"" for a note, and None if none is needed."""
        ours, theirs = deeds or (self.ours.describe(file), self.theirs.describe(file))
        path = (self.known_path(file) if path is None else path) or b"."
        self.conflicts.setdefault(path, Conflict(path, kind, ours, theirs))
        self.disputed.add(file)
        if (labels := self.rules.labels) and shown is not None:
            told = b"%s: %s %s, and %s %s.\nSettle that, and then delete this file.\n"
            note = told % (path, labels[0], os.fsencode(ours), labels[1], os.fsencode(theirs))
            self.add_second(file, shown or note)

    def add_second(self, file: int, data: Side | bytes) -> None:
        if self.rules.labels and self._seconds.get(file) is not Side.THEIRS:
            self._seconds[file] = data

    def second_place(self, place: Place) -> Place:
        """A free one beside it. A database's side files keep their endings, so that it opens."""
        folder, name = place
        stem = databases.database_of(name)
        start = stem[: MAX_NAME_BYTES - _ROOM_FOR_SUFFIXES] + SECOND_SUFFIX
        for number in count(1):
            place = folder, start + b"-%d" % number * (number > 1) + name[len(stem) :]
            if not (place in self._second_places or self.ours.at(place) or self.theirs.at(place)):
                break
        self._second_places.add(place)
        return place

    def place_seconds(self) -> Iterator[None]:
        for serial, (file, data) in enumerate(self._seconds.items()):
            known = [
                self.places(file),
                *(it.places(file) for it in (self.theirs, self.ours, self.base)),
            ]
            folder, name = next((min(places) for places in known if places), (ROOT, b""))
            place = self.second_place((folder if self.places(folder) else ROOT, name))
            attributes = self.theirs.attributes(file) or self.base.attributes(file)
            if data is not Side.THEIRS and (like := attributes or self.ours.attributes(file)):
                attributes = Attributes(0o644, like.owner, {})
            second = Decision(frozenset([place]), data, attributes, origin=file)
            self.decisions[4 << INODE_BITS | serial] = second
            yield

    def _prefix(self, folder: int) -> Prefix:
        unknown = []
        while folder not in self._prefixes:
            above, name = min(self.places(folder))
            unknown.append((folder, name))
            folder = above
        prefix = self._prefixes[folder]
        for folder, name in reversed(unknown):
            self._prefixes[folder] = prefix = prefix.below(name)
        return prefix
