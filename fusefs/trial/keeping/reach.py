"""How far a keep, an undo or an update reaches on the host, and how its paths are written."""

import errno
import os
import posixpath
import stat
from collections.abc import Collection
from typing import NamedTuple, TypeVar

from fusefs.commands.keeping import KeepPlan
from fusefs.commands.merging import ConflictFacts, MergeFacts
from fusefs.fs.tree import repositories
from fusefs.host.folder import TICK_NS
from fusefs.host.mount_table import is_within
from fusefs.trial.folder.folder import Folder
from fusefs.trial.folder.scan import Scan, Status
from fusefs.trial.image.live import LiveTrial, as_spelled_in, below, name_of
from fusefs.trial.image.refresh import is_refreshed_by_git
from fusefs.trial.state.record import Keep, Trial
from fusefs.trial.state.state import FolderState

Facts = TypeVar("Facts", KeepPlan, MergeFacts)

_OFTEN_REWRITTEN = (b"/config", b"/packed-refs")  # With no change, so their times tell nothing.


class KeepReach(NamedTuple):
    """The trial's folder alone, or with all that it staged outside."""

    state: FolderState
    top: str  # The folder that paths start from.
    roots: dict[bytes, str]  # The folders that may change, by the prefix of their paths.
    like: Trial  # A model for any trial that is set aside: its start, top and staged folders.

    @classmethod
    def of(
        cls, state: FolderState, trial: Trial, *, outside: bool = False, is_used: bool = True
    ) -> "KeepReach":
        if not (outside and trial.staged):
            top = state.folder * trial.is_lazy
            like = Trial("", b"", b"", trial.created_ns, [], trial.is_lazy, (), top)
            return cls(state, state.folder, {b"": state.folder}, like)
        if is_used:
            LiveTrial(state, trial).refuse_if_moved()
        paths = state.folder, *trial.staged
        roots = {posixpath.join(below(trial.top, path), b""): path for path in paths}
        return cls(state, trial.top, roots, trial)

    def anchors(self) -> list[bytes]:
        """A pretended hidden file in each root, so that a merge may empty but not remove it."""
        return [prefix + b".fusefs-keep" for prefix in self.roots if prefix]

    def is_outside(self, path: bytes, trial: Trial) -> bool:
        text = as_spelled_in((self.state.folder, *trial.staged), path)
        is_staged = any(is_within(text, it) for it in trial.staged)
        return is_staged and not is_within(text, self.state.folder)

    def from_top(self, path: bytes) -> bytes:
        """A path that the user gave, from the folder or from ~ or /, as one from `top`."""
        if not path:
            raise OSError(errno.EINVAL, "a --path is empty: give a file or a folder")
        is_full = path.startswith(b"/") or self.like.staged
        text = as_spelled_in(self.roots.values(), path) if is_full else ""
        if text.startswith("/") and any(is_within(text, it) for it in self.roots.values()):
            path = below(self.top, text)
        else:
            path = posixpath.join(self.like.place, path.lstrip(b"/"))
        path = posixpath.normpath(path or b".")
        return b"" if path == b"." else path

    def name(self, path: bytes) -> bytes:
        """The reverse of `from_top`, for messages."""
        return name_of(self.state.folder, self._full(path)) if self.like.staged else path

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
        return self._git_work(folder, tops, keep.made_ns - TICK_NS) if self.like.is_live else []

    def with_shared_repositories(
        self, plan: KeepPlan, folder: Folder, trial: Trial, own: Collection[bytes]
    ) -> KeepPlan:
        """Add a conflict for each repository that the trial sees live, and both sides worked in.

        The merge has compared the trial's `own` paths, and only times can tell of the others.
        """
        tops = {
            top
            for path in (it["path"] for it in plan["changes"])
            if (top := repositories.repository_of(path))
            and not (repositories.is_cache(path) or repositories.is_object(path))
            and (trial.is_lazy or not is_within(self._full(top), self.state.folder))
        } - {repositories.repository_of(it["path"]) for it in plan["conflicts"]}
        shared = {
            repositories.repository_of(path) or path
            for path in self._git_work(folder, tops, trial.updated_ns or trial.created_ns)
            if not (path in own or is_refreshed_by_git(path) or path.endswith(_OFTEN_REWRITTEN))
        }
        reason = "the folder changed its history, and the trial changed it too"
        more = [ConflictFacts(path=it, kind="repository", reason=reason) for it in sorted(shared)]
        return {
            **plan,
            "conflicts": plan["conflicts"] + more,
            "mergeable": plan["mergeable"] + sorted(shared),
        }

    def _git_work(self, folder: Folder, tops: set[bytes], since_ns: int) -> list[bytes]:
        if not tops:
            return []
        objects = {top + b"/objects" for top in tops}
        scan = Scan(self.top, folder.top, self.state.own_folders, objects, self.roots.values())
        scan.add((), tops)
        found = ((path, Status.of(it)) for path, it in scan.signatures.items())
        return [path for path, it in found if it.ctime_ns > since_ns and not stat.S_ISDIR(it.mode)]

    def _full(self, path: bytes) -> str:
        return os.path.normpath(os.path.join(self.top, os.fsdecode(path)))
