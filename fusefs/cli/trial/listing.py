"""`trial list`: each trial, with what helps to pick the best of several."""

import argparse
import os
import shlex
from collections import Counter
from contextlib import closing, suppress
from typing import Any

from fusefs.cli.terminal.output import counted, local_time, print_json
from fusefs.commands.diff import diff
from fusefs.quoting import printable
from fusefs.sizes import format_size
from fusefs.trial.folder.folder import Folder
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.image.refresh import Refresh, is_refreshed_by_git
from fusefs.trial.state.ledger import TrialLedger, key_of
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Trials

_VERBS = {"A": "added", "M": "modified", "R": "renamed", "D": "deleted"}


def run(arguments: argparse.Namespace, trials: Trials) -> None:
    state = trials.state
    record, ledger, size_bytes = state.load(), TrialLedger(state), state.size_bytes()
    discarded = [it.trial for it in ledger.discarded(record)]
    stale = _stale(trials, record.trials)
    rows = []
    for trial in (*discarded * arguments.all, *record.trials):
        is_running = trials.is_running(trial)
        code = None if is_running else ledger.codes.get(key_of(trial))
        rows.append(
            {
                "name": trial.name,
                "created": local_time(trial.created_ns),
                "created_ns": trial.created_ns,
                "command": trial.command,
                "running": is_running,
                "state_bytes": size_bytes,
                "exit_status": 128 - code if code and code < 0 else code,
                "changes": _count_changes(trials, trial),
                "stale": trial in stale,
                "discarded": trial in discarded,
                "mounts": trials.image.links_to(trial),
            }
        )
    if arguments.json:
        print_json(rows)
        return
    for row in rows:
        print(*map(printable, _columns(row)), sep="\t")
    if size_bytes:
        held = [f"{counted(len(record.keeps), 'keep')} to undo"] * bool(record.keeps)
        held += [f"{counted(len(discarded), 'trial')} to recover"] * bool(discarded)
        print(f"{format_size(size_bytes)} is stored for this folder", *held, sep=", with ")
    for path, mark, other_bytes in state.others():
        gone = "" if mark.is_in_place() else ", which is gone"
        if gone and os.path.isdir(mark.path):
            gone += f": reach it with -C {shlex.quote(path)}"
        print(printable(f"{format_size(other_bytes)} is stored for {mark.path}{gone}"))


def _columns(row: dict[str, Any]) -> list[str]:
    status = "discarded" if row["discarded"] else "running" if row["running"] else "waiting"
    changes = ", ".join(f"{it:,} {verb}" for verb, it in (row["changes"] or {}).items() if it)
    return [
        *(row["name"], row["created"], status, shlex.join(row["command"])),
        "-" if row["exit_status"] is None else f"exit {row['exit_status']}",
        changes or ("no changes" if row["changes"] else "-"),
        *["stale"] * row["stale"],
        *(f"mounted at {link}" for link in row["mounts"]),
    ]


def _count_changes(trials: Trials, trial: Trial) -> dict[str, int] | None:
    """None if the image cannot tell, since the list must work then too."""
    counts: Counter[str] = Counter()
    try:
        for area in trials.areas(trial):
            for status, _, files in trials.summarize(area.old, area.new):
                is_repository = status == "M" and files  # Its own files say nothing of the size.
                counts[status.upper()] += 1 if is_repository else files or 1
    except OSError:
        return None
    return {verb: counts[status] for status, verb in _VERBS.items()}


def _stale(trials: Trials, listed: tuple[Trial, ...]) -> list[Trial]:
    """Those that do not see a later change of the folder. Finding out copies nothing."""
    copied, found = [it for it in listed if not it.is_lazy], []
    if copied and not trials.state.is_gone:
        with suppress(OSError), closing(Folder(trials.state.folder)) as folder:
            has_moved = Refresh(trials.state, folder.top).finds_changes()
            found = [it for it in copied if has_moved or _is_behind_mirror(trials, it)]
    for trial in (it for it in listed if it.is_live and it not in found):
        with suppress(OSError):
            found += [trial] * (
                not all(map(is_refreshed_by_git, LiveTrial(trials.state, trial).stale()))
            )
    return found


def _is_behind_mirror(trials: Trials, trial: Trial) -> bool:
    paths = (change["path"] for change in trials.image.ask(diff(trials.areas(trial)[0].old, None)))
    return not all(map(is_refreshed_by_git, paths))
