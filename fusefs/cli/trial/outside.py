"""Showing what a guarded trial changed outside its folder, and saying that a keep left it."""

import argparse
import stat
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.trial import git
from fusefs.cli.views.diff import (
    Ask,
    changes_of,
    paint,
    paths_of,
    show_diff,
    wants_colour,
)
from fusefs.host.mount_table import is_within
from fusefs.quoting import listed, quote_path
from fusefs.trial.image.live import Area, as_spelled_in, below
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Row, Trials

if TYPE_CHECKING:
    from fusefs.fs.history.review import ChangeFacts

HEADING = "outside the folder, and not kept unless you ask:"

_MAX_NAMED = 5
_MOST_UNFOLDED = 10


def summary_of(
    trials: Trials, areas: Sequence[Area], trial: Trial | None = None
) -> tuple[list[Row], list[str]]:
    """Deletions first, the largest foremost, and then what was changed. Additions come last.

    Given the trial, lines about commits stand in place of the rows for a `.git`.
    """
    rows, lines = [], []
    for area in areas:
        found, told = git.summarize(trials, area, trial)
        lines += told
        for status, paths, files in _folded(found):
            rows.append((status, [_labelled(area, path) for path in paths], files))
    return sorted(rows, key=_rank), lines


def _rank(row: Row) -> tuple[int, int, list[bytes]]:
    status, paths, files = row
    return "DdMRA".index(status), -files * (status == "D"), paths


def _folded(rows: list[Row]) -> list[Row]:
    """Tools fill their caches with many files, which would crowd out the rest."""
    added: dict[bytes, list[Row]] = {}
    others = []
    for row in rows:
        *above, _ = row[1][0].split(b"/", 2)
        if row[0] == "A" and above:
            added.setdefault(b"/".join(above), []).append(row)
        else:
            others.append(row)
    for top, found in added.items():
        is_many = len(found) > _MOST_UNFOLDED
        others += [("A", [top], sum(row[2] or 1 for row in found))] if is_many else found
    return others


def _labelled(area: Area, path: bytes) -> bytes:
    return area.label[:-1] if path == b"." else area.label + path


def row_line(row: Row) -> str:
    status, paths, files = row
    count = f"/  ({counted(files, 'object' if status == 'd' else 'file')})" if files else ""
    return "\t".join([status.upper(), *map(quote_path, paths)]) + count


class Outside:
    """What `trial diff` shows of the staged folders. Make it within `working`, show it after."""

    def __init__(
        self, trials: Trials, areas: list[Area], arguments: argparse.Namespace, trial: Trial | None
    ) -> None:
        """`trial` is as for `summary_of`."""
        self._arguments = arguments
        self.inner_paths, *chosen = _split_paths(arguments.paths, areas)
        self.shows_folder = bool(self.inner_paths or not arguments.paths)
        self.listed: list[ChangeFacts] = []  # For --json.
        self._rows: list[Row] = []
        self._edited: list[tuple[Area, list[bytes]]] = []
        is_folded = not (arguments.paths or arguments.excludes or arguments.json)
        self._hidden_deletions = 0
        for area, paths in zip(areas[1:], chosen, strict=True):
            if is_folded and not arguments.patch:
                continue
            every = changes_of(trials.image.ask, area.old, area.new)
            found = every if paths or not arguments.paths else []
            if paths or (found and arguments.excludes):
                found = changes_of(trials.image.ask, area.old, area.new, paths, arguments.excludes)
            self._hidden_deletions += _count_deletions(every) - _count_deletions(found)
            self._take(area, found, is_folded=is_folded, is_chosen=bool(paths))
        self.listed.sort(key=lambda it: it["status"] != "D")
        self._rows, self._told = (
            summary_of(trials, areas[1:], trial)
            if is_folded
            else (sorted(self._rows, key=_rank), [])
        )

    def _take(
        self, area: Area, found: "list[ChangeFacts]", *, is_folded: bool, is_chosen: bool
    ) -> None:
        files = (it for it in found if stat.S_ISREG(it["new_mode"] or 0))
        # Tools fill their caches with new files, whose lines nobody wants unasked.
        edited = [it["path"] for it in files if is_chosen or it["status"] == "M"]
        if edited and self._arguments.patch:
            self._edited.append((area, edited))
        for it in () if is_folded else found:
            it["path"] = _labelled(area, it["path"])
            it["old_path"] = it["old_path"] and _labelled(area, it["old_path"])
            if self._arguments.json:
                self.listed.append(cast("ChangeFacts", {**it, "outside": True}))
            else:
                self._rows.append((it["status"], paths_of(it), 0))

    def show(self, read: Ask) -> None:
        arguments = argparse.Namespace(**vars(self._arguments))
        has_colour = wants_colour(arguments)
        if self._rows or self._told:
            lines = [paint(it[0], it) if has_colour else it for it in map(row_line, self._rows)]
            print(HEADING, *lines, *self._told, sep="\n", flush=True)
        for area, arguments.paths in self._edited:
            show_diff(arguments, read, area.old, area.new, label=area.label.lstrip(b"/"))
        if self._hidden_deletions:
            deletions = counted(self._hidden_deletions, "deletion")
            warn(f"the filter leaves out {deletions} outside the folder")


def _count_deletions(changes: "list[ChangeFacts]") -> int:
    return sum(it["status"] == "D" for it in changes)


def _split_paths(paths: Sequence[bytes], areas: Sequence[Area]) -> list[list[bytes]]:
    """Those of each area. One that starts with ~/ or / may lie outside the folder."""
    chosen: list[list[bytes]] = [[] for _ in areas]
    innermost_first = sorted(range(len(areas)), key=lambda at: -len(areas[at].path))
    for path in paths:
        text = as_spelled_in([it.path for it in areas], path)
        at = next((at for at in innermost_first if is_within(text, areas[at].path)), None)
        if at is None or len(areas) == 1:
            chosen[0].append(path)
        else:
            chosen[at].append(below(areas[at].path, text) or b".")
    return chosen


def name_what_stays(trials: Trials, trial: Trial, deleted: Sequence[bytes] = ()) -> None:
    """After a keep of the folder alone, to which a move out of it is a deletion."""
    rest = trials.state.load().named(trial.name) if trial.staged else None
    if not (rest and rest.staged and (rows := summary_of(trials, trials.areas(rest)[1:])[0])):
        return
    names = listed(
        [quote_path(paths[-1]) + "/" * bool(files) for _, paths, files in rows], _MAX_NAMED
    )
    warn(
        f"what changed outside the folder stays in trial '{rest.name}' ({names}): "
        f"`{trials.state.hint('trial keep', rest.name, '--outside')}` applies it"
    )
    if deleted and any(status not in "Dd" for status, _, _ in rows):
        warn(f"deleted {listed(deleted, _MAX_NAMED)}: keep the outside too if that was moved there")
