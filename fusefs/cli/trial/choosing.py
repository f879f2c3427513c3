"""`trial keep -i` and `--exclude`: choosing the paths to keep. The rest stays in the trial."""

import argparse
import errno
import os
import re
from collections import defaultdict
from typing import NamedTuple

from fusefs.cli.terminal.output import counted, warn
from fusefs.cli.terminal.questions import YES, ask, can_ask
from fusefs.cli.trial import diff, keeping
from fusefs.cli.views.diff import changes_of, is_folder
from fusefs.fs.history.review import ChangeFacts
from fusefs.fs.tree import repositories
from fusefs.fs.tree.relative_paths import ancestors, folders_above
from fusefs.host.mount_table import is_within
from fusefs.patterns import Excludes
from fusefs.quoting import quote_path
from fusefs.transfer.mirror import units
from fusefs.trial.image.live import Area, below, expanded, label_of
from fusefs.trial.keeping.reach import KeepReach
from fusefs.trial.state.record import Trial
from fusefs.trial.trials import Trials

_LEAST_FOLDED = 10
_ANSWERS = "[y]es, [n]o, [d]iff, [a]ll the rest, n[o]ne of the rest, [q]uit"


class _Item(NamedTuple):
    """Changes that are kept or left together: one file's, a database's or a repository's."""

    top: bytes
    changes: list[ChangeFacts]

    @property
    def paths(self) -> list[bytes]:
        ends = (end for it in self.changes for end in (it["path"], it["old_path"]) if end)
        return list(dict.fromkeys(ends))

    @property
    def is_folder(self) -> bool:
        is_repository = bool(repositories.repository_of(self.top))
        return not is_repository and all(map(is_folder, self.changes))


def run(arguments: argparse.Namespace, trials: Trials) -> None:
    options = keeping.options_of(arguments)
    if arguments.interactive and not can_ask():
        raise OSError(errno.ENOTTY, "-i asks on a terminal: choose with --path or --exclude")
    with trials.working():
        trial = trials.state.find(arguments.name)
        if not arguments.dry_run:
            trials.claim(trial)
        seen_ns = trials.last_run_ns(trial)
        areas = trials.areas(trial)[: None if arguments.outside else 1]
        every = _items([it for area in areas for it in _changes_in(trials, area)])
    reach = KeepReach.of(trials.state, trial, outside=arguments.outside)
    items = _within(every, arguments.paths, reach) if arguments.paths else every
    if arguments.excludes:
        patterns = [it for given in arguments.excludes for it in _spellings(given, reach)]
        excludes = Excludes(patterns)
        items = [it for it in items if not _is_excluded(it, excludes)]
        for given in arguments.excludes:
            alone = Excludes(_spellings(given, reach))
            if not (given.startswith(b"!") or any(_is_excluded(it, alone) for it in every)):
                warn(f"--exclude {quote_path(given)} matches none of the changes")
    if arguments.interactive:
        items = _ask_about(items, trials, trial)
    paths, left = _paths_for(items, every)
    if left and not paths:
        raise OSError(errno.ECANCELED, f"nothing was chosen, so all stays in trial '{trial.name}'")
    options = options._replace(paths=paths, left=left)
    with trials.working():
        if trials.last_run_ns(trial) != seen_ns:
            problem = f"another command has used trial '{trial.name}' meanwhile: choose again"
            raise OSError(errno.EBUSY, problem)
        keeping.keep(trials, trial, options, as_json=arguments.json)


def _changes_in(trials: Trials, area: Area) -> list[ChangeFacts]:
    """Their paths are as `--path` takes them."""

    def given(path: bytes) -> bytes:
        if area.label:
            return area.label[:-1] if path == b"." else area.label + path
        return b"./" * (path + b"/").startswith(b"~/") + path

    return [
        {**it, "path": given(it["path"]), "old_path": it["old_path"] and given(it["old_path"])}
        for it in changes_of(trials.image.ask, area.old, area.new)
    ]


def _within(items: list[_Item], paths: list[bytes], reach: KeepReach) -> list[_Item]:
    tops = {reach.from_top(path): path for path in paths}
    found, matched = [], set[bytes]()
    for item in items:
        ends = [*map(reach.from_top, item.paths)]
        if above := tops.keys() & {it for end in ends for it in (end, *ancestors(end))}:
            found.append(item)
            matched |= above
    for top in tops.keys() - matched:
        raise OSError(errno.ENOENT, "the trial changed nothing there: check the path", tops[top])
    return found


def _items(changes: list[ChangeFacts]) -> list[_Item]:
    grouped: defaultdict[bytes, list[ChangeFacts]] = defaultdict(list)
    for change in changes:
        grouped[units.top_of(change["path"])].append(change)
    return sorted((_Item(*it) for it in grouped.items()), key=_in_order)


def _in_order(item: _Item) -> tuple[bool, list[bytes]]:
    """What lies outside comes last."""
    names = item.top.split(b"/")
    return names[0] in (b"", b"~"), names


def _spellings(pattern: bytes, reach: KeepReach) -> list[bytes]:
    """It may be meant as a path, and a name such as "photos [2020]" as no class of letters."""
    found = [pattern, *_as_path(os.fsdecode(pattern), reach)]
    return [*found, *(re.sub(rb"(?<!\\)\[", rb"\\[", it) for it in found if b"[" in it)]


def _as_path(text: str, reach: KeepReach) -> list[bytes]:
    """What `trial diff` calls a full path, or one from ~ or from above the folder."""
    folder, found = reach.state.folder, list[bytes]()
    full = os.path.join(folder, text) if text.split("/")[0] == ".." else expanded(text)
    if not full.startswith("/"):
        return found
    above, name = os.path.split(os.path.normpath(full))
    for path in {os.path.join(os.path.realpath(above), name), os.path.realpath(full)}:
        is_in_reach = any(is_within(path, it) for it in reach.roots.values())
        if is_within(folder, path) and is_in_reach and not text.startswith("~"):
            raise OSError(errno.EINVAL, "it holds the trial's folder: choose with --path", text)
        if is_within(path, folder):
            found.append(b"/" + below(folder, path))
        elif any(is_within(path, it) for it in reach.like.staged):
            found.append(b"/" + label_of(path).strip(b"/"))
    return found


def _is_excluded(item: _Item, excludes: Excludes) -> bool:
    """A pattern such as logs/ is not meant for a repository's own files."""
    if repositories.repository_of(item.top):
        return excludes.leaves_out(item.top, True)
    return any(
        excludes.leaves_out(path.lstrip(b"/"), item.is_folder)
        for path in item.paths
        if path != b"."
    )


def _paths_for(chosen: list[_Item], every: list[_Item]) -> tuple[list[bytes], list[bytes]]:
    """The paths to keep, each with all below it, and those to leave. No path means all."""
    tops = {it.top for it in chosen}
    left = {path for it in every if it.top not in tops for path in it.paths}
    if not left:
        return [], []
    above = {b".", *(folder for path in left for folder in folders_above(path))}
    paths = {
        path
        for it in chosen
        for path in ([it.top] if repositories.repository_of(it.top) else it.paths)
        if path not in above
    }
    outermost = [path for path in paths if paths.isdisjoint(folders_above(path))]
    return sorted(outermost), sorted(left)


def _ask_about(items: list[_Item], trials: Trials, trial: Trial) -> list[_Item]:
    """A new or deleted folder of many files is one question, unless the user splits it."""
    chosen: list[_Item] = []
    at, splits = 0, False
    while at < len(items):
        item, end = items[at], at + 1
        status = item.changes[0]["status"] if len(item.changes) == 1 else "M"
        while item.is_folder and end < len(items) and items[end].top.startswith(item.top + b"/"):
            end += 1
        is_whole = status in "AD" and all(
            it["status"] == status for each in items[at:end] for it in each.changes
        )
        if (
            end > at + 1
            and status in "AD"
            and (splits or not is_whole or end - at <= _LEAST_FOLDED)
        ):
            chosen.append(item)  # It is kept only as far as what is in it is.
            at, splits = at + 1, False
            continue
        group = items[at:end] if is_whole else [item]
        offer = ", [s]plit" * (len(group) > 1)
        answer = ask(
            f"{_line(group, status)}\nKeep it? {_ANSWERS}{offer}", takes_typed_ahead=at > 0
        )
        if answer in (None, "q", "quit"):
            raise OSError(errno.ECANCELED, "nothing was kept")
        if answer in ("a", "all", "o", "none"):
            return chosen + items[at:] * (answer[0] == "a")
        if answer in (*YES, "n", "no"):
            chosen += group * (answer in YES)
            at += len(group)
        elif answer in ("d", "diff"):
            diff.show_patch(trials, trial, [item.changes[0]["path"], *item.paths[1:]])
        splits = answer in ("s", "split") and len(group) > 1
    return chosen


def _line(group: list[_Item], status: str) -> str:
    changes = [change for item in group for change in item.changes]
    if len(changes) == 1:
        return "\t".join([status, *map(quote_path, reversed(group[0].paths))])
    files = [it["status"] for it in changes if not is_folder(it)]
    deleted = f", {files.count('D'):,} deleted" * (status != "D" and "D" in files)
    return f"{status}\t{quote_path(group[0].top)}  ({counted(len(files), 'file')}{deleted})"
