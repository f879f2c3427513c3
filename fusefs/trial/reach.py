"""How far a keep, an undo or an update reaches on the host, and how its paths are written."""

import errno
import os
import posixpath
import stat
from typing import NamedTuple, TypeVar

from fusefs.commands.keeping import KeepPlan
from fusefs.commands.merging import ConflictFacts, MergeFacts
from fusefs.fs.tree import repositories
from fusefs.host.mount_table import is_within
from fusefs.trial.folder import Folder
from fusefs.trial.live import Live, below, expanded, label_of
from fusefs.trial.scan import Scan, Status
from fusefs.trial.state import Keep, State, Trial

Facts = TypeVar("Facts", KeepPlan, MergeFacts)

_TICK_NS = 20 * 10**6  # Twice the longest tick of the clock that stamps files.


class Reach(NamedTuple):
    """The trial's folder alone, or with all that it staged outside."""

    state: State
    top: str  # The folder that paths start from.
    roots: dict[bytes, str]  # Those that may change, each under what its paths start with.
    like: Trial  # A trial that reaches just so far.

    @classmethod
    def of(
        cls, state: State, trial: Trial, *, outside: bool = False, is_used: bool = True
    ) -> "Reach":
        if not (outside and trial.staged):
            top = state.folder * trial.is_lazy
            like = Trial("", b"", b"", trial.created_ns, [], trial.is_lazy, (), top)
            return cls(state, state.folder, {b"": state.folder}, like)
        if is_used:
            Live(state, trial).refuse_if_moved()
        paths = state.folder, *trial.staged
        roots = {posixpath.join(below(trial.top, path), b""): path for path in paths}
        return cls(state, trial.top, roots, trial)

    def anchors(self) -> list[bytes]:
        """Names to take for hidden files, so that no root is removed, though it may be emptied."""
        return [prefix + b".fusefs-keep" for prefix in self.roots if prefix]

    def is_outside(self, path: bytes, trial: Trial) -> bool:
        text = expanded(os.fsdecode(path))
        is_staged = any(is_within(text, it) for it in trial.staged)
        return is_staged and not is_within(text, self.state.folder)

    def from_top(self, path: bytes) -> bytes:
        """As the user gave it: from the folder, or outside that from ~ or /."""
        if not path:
            raise OSError(errno.EINVAL, "a --path is empty: give a file or a folder")
        text = expanded(os.fsdecode(path)) if self.like.staged else os.fsdecode(path)
        if text.startswith("/") and any(is_within(text, it) for it in self.roots.values()):
            path = below(self.top, text)
        else:
            path = posixpath.join(self.like.place, path.lstrip(b"/"))
        path = posixpath.normpath(path or b".")
        return b"" if path == b"." else path

    def name(self, path: bytes) -> bytes:
        """As the user knows it."""
        if not self.like.staged:
            return path
        full = os.path.normpath(os.path.join(self.top, os.fsdecode(path)))
        if is_within(full, self.state.folder):
            return below(self.state.folder, full) or b"."
        return label_of(full)[:-1]

    def shown_conflict(self, conflict: ConflictFacts) -> ConflictFacts:
        return {**conflict, "path": self.name(conflict["path"])}

    def shown(self, facts: Facts) -> Facts:
        shown = facts.copy()
        shown["conflicts"] = [*map(self.shown_conflict, facts["conflicts"])]
        shown["changes"] = [
            {
                **it,
                "path": self.name(it["path"]),
                "old_path": it["old_path"] and self.name(it["old_path"]),
            }
            for it in facts["changes"]
        ]
        return shown

    def shown_plan(self, plan: KeepPlan) -> KeepPlan:
        shown = self.shown(plan)
        shown["mergeable"] = [*map(self.name, plan["mergeable"])]
        shown["rest"] = [*map(self.name, plan["rest"])]
        return shown

    def later_git_work(self, folder: Folder, keep: Keep) -> list[bytes]:
        """A live trial's keep has only a part of a repository, so times must tell of the rest."""
        tops = {top for path in keep.paths if (top := repositories.repository_of(path))}
        if not (tops and self.like.is_live):
            return []
        objects = {top + b"/objects" for top in tops}
        scan = Scan(self.top, folder.top, self.state.own_folders, objects, self.roots.values())
        scan.add((), tops)
        found = ((path, Status.of(it)) for path, it in scan.signatures.items())
        since_ns = keep.made_ns - _TICK_NS
        return [path for path, it in found if it.ctime_ns > since_ns and not stat.S_ISDIR(it.mode)]
