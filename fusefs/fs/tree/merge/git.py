"""A git repository in which both sides worked. It is only read as files: git is never run.

Each branch and tag merges on its own. HEAD and the index describe one checkout, so they come from
one side, which is ours if both have committed. What the other only staged is added to that index.
"""

import posixpath
import re
from collections import defaultdict
from collections.abc import Generator
from functools import partial

from fusefs.fs.tree import repositories
from fusefs.fs.tree.merge.outcome import Outcome
from fusefs.fs.tree.merge.sides import SideTree, TreeById

_MAX_FILE_BYTES = 256 << 20
_PACKED = re.compile(rb"^([0-9a-f]+) (refs/.+)$", re.MULTILINE)
_UNDER_WAY = re.compile(rb"(?:MERGE|CHERRY_PICK|REVERT)_HEAD|rebase-(?:merge|apply)|sequencer")
_TRACES = re.compile(
    rb"logs/.+|objects/info/.+|info/refs|gc\.\w+|[A-Z_]+(?<!MERGE_HEAD)|rr-cache/.+", re.DOTALL
)
_NESTED = re.compile(rb"modules/.+|reftable", re.DOTALL)


class Repository:
    def __init__(self, outcome: Outcome, top: int, members: dict[int, bytes]) -> None:
        self._outcome, self._top = outcome, top
        self._states = outcome.base, outcome.ours, outcome.theirs
        self._is_git = all(path.partition(b"/")[0] == b".git" for path in members.values())
        self._files: defaultdict[bytes, list[int]] = defaultdict(list)  # By path within it.
        for file, path in members.items():
            self._files[path.partition(b"/")[2]].append(file)
        self._packed: dict[TreeById, dict[bytes, bytes]] = {}

    def is_altered(self, side: SideTree, path: bytes) -> bool:
        """A `git status` rewrites the index, and alters nothing."""
        if not repositories.is_index(path):
            return True
        folder = posixpath.dirname(path.partition(b"/")[2])
        old, new = (
            repositories.staged(partial(self._read_in, state, folder))
            for state in (self._outcome.base, side)
        )
        return old is None or old != new

    def merge(self, altered: dict[SideTree, set[int]]) -> Generator[None, None, bool]:
        """False if it is beyond this, and must be taken whole."""
        outcome, (base, ours, theirs) = self._outcome, self._states
        paths = {
            side: {path for path, files in self._files.items() if changed.intersection(files)}
            for side, changed in altered.items()
        }
        is_nested = all(any(map(_NESTED.match, it)) for it in paths.values())
        if not self._is_git or is_nested or not all(self._read(it, b"HEAD") for it in self._states):
            return False
        for state in self._states:
            found = _PACKED.findall(self._read(state, b"packed-refs"))
            self._packed[state] = {ref: value for value, ref in found}
        sources = {b"packed-refs": ours if b"packed-refs" in paths[ours] else theirs}
        refs = {path for path in self._files if path.startswith(b"refs/")}
        for side in (ours, theirs):
            refs.update(ref for ref, _ in self._packed[base].items() ^ self._packed[side].items())
        values, disputed = {}, []
        for ref in sorted(refs):
            old, mine, other = (self._value(state, ref) for state in self._states)
            source = theirs if mine == old else ours
            if len({old, mine, other}) == 3 and not ref.startswith(b"refs/remotes/"):
                source = outcome.winner
                disputed.append(ref)
            values[ref] = self._value(source, ref)
            packed = self._packed[sources[b"packed-refs"]].get(ref, b"")
            fitting = [
                side
                for side in (source, ours, theirs)
                if (self._read(side, ref).strip() or packed) == values[ref]
            ]
            if not fitting:
                return False
            sources[ref] = sources[b"logs/" + ref] = fitting[0]
            yield
        holder, index = (outcome.winner, None) if disputed else self._holder(paths, values)
        if holder is None:
            return False
        for path, files in self._files.items():
            is_shared = path in paths[ours] and path in paths[theirs]
            is_checkout = path in (b"HEAD", b"index") or _UNDER_WAY.match(path)
            for file in files:
                if file in outcome.lenient and not is_checkout:
                    continue
                if is_checkout or (is_shared and _TRACES.fullmatch(path)):
                    outcome.take(file, sources.get(path, holder))
                elif path in sources and not path.startswith(b"logs/"):
                    outcome.take(file, sources[path])
            yield
        if index:
            outcome.decision(self._find(holder, b"index")).data = index
        for ref in disputed:
            self._report(ref)
        return True

    def _holder(
        self, paths: dict[SideTree, set[bytes]], values: dict[bytes, bytes]
    ) -> tuple[SideTree | None, bytes | None]:
        """The side whose checkout can stand with no loss to the other, and any index it needs."""
        base, ours, theirs = self._states
        for side, other in ((ours, theirs), (theirs, ours)):
            ref, commit = self._checkout(side)
            index, has_moved = None, (ref, commit) != self._checkout(base)
            if self._checkout(other) == self._checkout(base):
                is_safe = b"index" not in paths[other]
                if not is_safe and (b"index" in paths[side] or has_moved):
                    is_safe = bool(index := self._joined_index())
            else:
                is_safe = bool(self._checkout(other)[0]) and has_moved
            is_under_way = any(
                _UNDER_WAY.match(it) and self._find(other, it) for it in paths[other]
            )
            if is_safe and not is_under_way and values.get(ref, commit) == commit:
                return side, index
        return None, None

    def _joined_index(self) -> bytes | None:
        base, ours, theirs = (repositories.staged(partial(self._read, it)) for it in self._states)
        return repositories.joined_index(base, ours, theirs) if base and ours and theirs else None

    def _report(self, ref: bytes) -> None:
        outcome, (base, ours, theirs) = self._outcome, self._states
        verb = "moved it to " if self._value(base, ref) else "made it at "
        mine, other = (self._value(side, ref) for side in (ours, theirs))
        we, they = (verb + it[:8].decode("latin1") if it else "deleted it" for it in (mine, other))
        # A second file beside a ref is another ref, which git can merge. A note must lie elsewhere.
        file = self._find(theirs, ref) or self._find(ours, ref)
        shown = other + b"\n" if file and other else b""
        path = outcome.known_path(self._top) + b"/" + ref
        outcome.conflict(file if shown else self._top, "ref", (we, they), path=path, shown=shown)

    def _checkout(self, state: TreeById) -> tuple[bytes, bytes]:
        """The branch, if HEAD names one, and the commit."""
        head = self._read(state, b"HEAD").strip()
        ref = head.removeprefix(b"ref: ")
        return (b"", head) if ref == head else (ref, self._value(state, ref))

    def _value(self, state: TreeById, ref: bytes) -> bytes:
        return self._read(state, ref).strip() or self._packed[state].get(ref, b"")

    def _find(self, state: TreeById, path: bytes) -> int:
        file = self._top
        for name in path.split(b"/"):
            file = state.at((file, name))
        return file

    def _read(self, state: TreeById, path: bytes) -> bytes:
        return state.read(self._find(state, path), _MAX_FILE_BYTES) or b""

    def _read_in(self, state: TreeById, folder: bytes, name: bytes) -> bytes:
        return self._read(state, posixpath.join(folder, name))
