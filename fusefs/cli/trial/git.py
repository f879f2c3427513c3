"""Folding a trial's changes as git sees them: commits in place of `.git`, and what it ignores.

What is folded is always counted, and outside `.git` no deletion is folded.
"""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fusefs.cli.terminal.output import counted
from fusefs.cli.views.diff import changes_of, is_folder, paths_of
from fusefs.fs.tree import repositories
from fusefs.quoting import printable, quote_path
from fusefs.trial.image.live import Area, below
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Row, Trials

if TYPE_CHECKING:
    from fusefs.fs.history.review import ChangeFacts

_MAX_IGNORED_LINES = 20


class Folded(NamedTuple):
    paths: set[bytes]
    lines: list[str]  # What stands in their place.


def summarize(trials: Trials, area: Area, trial: Trial | None) -> tuple[list[Row], list[str]]:
    """An area's rows. Given the trial, commits stand in place of those for a `.git`."""
    rows, repository_of = trials.summarize(area.old, area.new), repositories.repository_of
    tops = {repository_of(paths[-1]) or b"" for _, paths, _ in rows}
    tops -= {paths[-1] for status, paths, _ in rows if status in "ADR"}
    if not (trial and (tops := {top for top in tops if top.endswith(b".git")})):
        return rows, []
    changes = changes_of(trials.image.ask, area.old, area.new, sorted(tops))
    folded = Copies(trials, area, trial).fold_history(changes)
    tops = {repository_of(path) or b"" for path in folded.paths}
    rows = [row for row in rows if repository_of(row[1][-1]) not in tops]
    for it in changes:
        if repository_of(it["path"]) in tops and it["path"] not in folded.paths:
            rows.append((it["status"], paths_of(it), 0))
    return rows, folded.lines


class Copies:
    """An area as a trial's base and its branch have it. Use it within `working`."""

    def __init__(self, trials: Trials, area: Area, trial: Trial) -> None:
        self._trials, self._trees, self._label = trials, (trial.base, trial.branch), area.label
        self._place = os.fsdecode(below(trial.top, area.path) if area.label else trial.place)

    def _paths(self) -> list[Path]:
        with self._trials.image.mounting():
            top = Path(self._trials.state.mount_point)
        kinds = [".branches" if it.startswith(b"trial.") else ".snapshots" for it in self._trees]
        pairs = zip(kinds, self._trees, strict=True)
        return [top / kind / tree.decode() / self._place for kind, tree in pairs]

    def fold_history(self, changes: Sequence[ChangeFacts]) -> Folded:
        """A repository that is new, gone, moved or unreadable keeps its files."""
        from fusefs.trial.git import review

        inside: defaultdict[bytes, list[ChangeFacts]] = defaultdict(list)
        for change in changes:
            top = repositories.repository_of(change["path"])
            if (
                top
                and top.endswith(b".git")
                and all(
                    (it + b"/").startswith(top + b"/")
                    and review.is_history(change["status"], it[len(top) + 1 :])
                    for it in paths_of(change)
                )
            ):
                inside[top].append(change)
        folded = Folded(set(), [])
        for top, found in inside.items():
            if any(review.is_ref(it["path"][len(top) + 1 :]) for it in found):
                with suppress(OSError):
                    folded.lines.extend(self._history(top, found))
                    folded.paths.update(it["path"] for it in found)
        return folded

    def _history(self, top: bytes, changes: list[ChangeFacts]) -> list[str]:
        from fusefs.trial.git import review

        old, new = (path / os.fsdecode(top) for path in self._paths())
        told = review.history_lines(old, new, self._trials.state.path)
        lines = [printable(line) for line in told] or ["no commit or branch differs"]
        deleted = [it["path"] for it in changes if it["status"] == "D" and not is_folder(it)]
        objects = sum(map(repositories.is_object, deleted))
        lines += [f"deleted {counted(objects, 'object file')}"] * bool(objects)
        others = len(deleted) - objects
        lines += [f"deleted {counted(others, 'file')} of refs and their logs"] * bool(others)
        return [f"{quote_path(self._label + top)}: {line}" for line in lines]

    def fold_ignored(self, changes: Sequence[ChangeFacts]) -> Folded:
        from fusefs.fs.tree.relative_paths import folders_above
        from fusefs.trial.git import review

        present = {
            it["path"]: it
            for it in changes
            if it["status"] in "AM"
            and it["path"] != b"."
            and not repositories.repository_of(it["path"])
        }
        if not present:
            return Folded(set(), [])
        asked = {*present, *(folder for path in present for folder in folders_above(path))}
        state = self._trials.state
        real = Path("/" if state.is_gone else state.folder)
        ignored = review.ignored(self._paths()[1], real, sorted(asked), state.path)
        counts: Counter[tuple[bytes, str]] = Counter()
        for path in sorted(ignored & present.keys()):
            change, tops = present[path], (it for it in folders_above(path) if it in ignored)
            top = next(tops, path)
            slash = b"/" * (top != path or is_folder(change))
            counts[top + slash, change["status"]] += not is_folder(change)
        # A changed .env matters more than one more object file.
        rows = sorted(counts.items(), key=lambda row: (row[0][1] != "M", -row[1]))
        lines = [
            f"ignored by git: {status} {quote_path(top)}"
            + f"  ({counted(count, 'file')})" * top.endswith(b"/")
            for (top, status), count in sorted(rows[:_MAX_IGNORED_LINES])
        ]
        if rest := sum(count for _, count in rows[_MAX_IGNORED_LINES:]):
            lines.append(f"ignored by git: {counted(rest, 'more file')}")
        return Folded(ignored & present.keys(), lines)
