"""What `trial keep`, `trial undo` and `trial update` print, and what they advise at a conflict."""

import argparse
import errno
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fusefs.cli.terminal.output import counted, print_json, say, warn
from fusefs.cli.trial import review
from fusefs.cli.trial.outside import name_what_stays
from fusefs.cli.views.merge import HOW_TO_SETTLE, change_line, conflict_line
from fusefs.commands.keeping import KeepPlan
from fusefs.commands.merging import ConflictFacts, MergedPath
from fusefs.fs.tree import repositories
from fusefs.quoting import listed, quote_path
from fusefs.trial.keeping.keeper import KeepOptions, UnsettledError, rest_of
from fusefs.trial.state.record import Trial
from fusefs.trial.state.state import FolderState
from fusefs.trial.trials import Trials


def run(arguments: argparse.Namespace, trials: Trials) -> None:
    if arguments.action == "undo":
        return _undo(trials, arguments.force)
    trial = trials.state.find(arguments.name)
    if arguments.action == "update":
        return _update(trials, trial, arguments.json)
    options = options_of(arguments)
    if arguments.as_branch is None:
        return keep(trials, trial, options, as_json=arguments.json)
    return _keep_as_branch(trials, trial, arguments.as_branch)


def options_of(arguments: argparse.Namespace) -> KeepOptions:
    options = KeepOptions(
        arguments.paths, arguments.force, arguments.merge, arguments.dry_run, (), arguments.outside
    )
    others = (*options, arguments.json, arguments.interactive, arguments.excludes)
    if arguments.as_branch is not None and any(others):
        raise OSError(errno.EINVAL, "--as-branch takes all of a trial: give it no other option")
    return options


def keep(
    trials: Trials, trial: Trial, options: KeepOptions | None = None, *, as_json: bool = False
) -> None:
    options, cut_short = options or KeepOptions(), trials.why_cut_short(trial)
    if not (options.is_dry or options.paths) and trials.has_work_only_in_steps(trial):
        warn(f"trial '{trial.name}' had no changes to keep, though its steps have some")
        if as_json:
            print_json({"changes": [], "conflicts": []})
        review.discard(trials, trial)
        return
    with _explaining_unsettled(trials.state, trial, "kept", as_json):
        plan = trials.keeper(None if options.is_dry else trial).keep(trial, options)
    is_refused = bool(plan["conflicts"]) and not options.force
    mergeable = set(plan["mergeable"])
    if as_json:
        conflicts = [{**it, "mergeable": it["path"] in mergeable} for it in plan["conflicts"]]
        print_json({"changes": plan["changes"], "conflicts": conflicts})
    else:
        if options.is_dry or (options.merge and not is_refused):
            _print_changes(plan["changes"])
        for it in plan["conflicts"] if is_refused or options.is_dry else ():
            line = conflict_line(it, "conflict" if is_refused else "overruled")
            line += "  (--merge settles it)" * (it["path"] in mergeable)
            (print if options.is_dry else say)(line)
    if is_refused:
        raise OSError(errno.EBUSY, _advice(trials.state, trial, options, plan))
    deleted = [] if options.is_dry else _deleted_by(plan["changes"])
    if not plan["matters"]:
        where = " in the folder" * (bool(trial.staged) and not options.outside)
        warn(f"trial '{trial.name}' {'has' if options.is_dry else 'had'} no changes to keep{where}")
    elif not options.is_dry:
        if cut_short:
            warn(f"the changes may be half done, since {cut_short}")
        if deleted and plan["rest"]:  # One of the rest may be its copy, under a new name.
            warn(f"deleted {listed(deleted)}, and left {listed(plan['rest'])} in the trial")
        what = "a part of trial '{}', and the rest waits" if plan["rest"] else "trial '{}'"
        warn(f"kept {what.format(trial.name)}: `{trials.state.hint('trial undo')}` takes that back")
    if not options.outside:
        name_what_stays(trials, trial, deleted)


def _deleted_by(changes: Sequence[MergedPath]) -> list[bytes]:
    """A name that a hard link loses to a file of its own is both deleted and added."""
    added = {it["path"] for it in changes if it["status"] == "A"}
    return [it["path"] for it in changes if it["status"] == "D" and it["path"] not in added]


def _advice(state: FolderState, trial: Trial, options: KeepOptions, plan: KeepPlan) -> str:
    paths = [word for path in options.paths for word in ("--path", os.fsdecode(path))]
    paths += ["--outside"] * options.outside
    force = state.hint("trial keep", trial.name, *paths, *["--merge"] * options.merge, "--force")
    if len(plan["mergeable"]) == len(plan["conflicts"]):
        remedy = f"`{state.hint('trial keep', trial.name, *paths, '--merge')}` keeps both"
    elif any(_is_about_git(conflict) for conflict in plan["conflicts"]):
        as_branch = state.hint("trial keep", trial.name, "--as-branch", "GITBRANCH")
        remedy = f"`{as_branch}` lets git merge the two"
    else:
        remedy = f"`{state.hint('trial update', trial.name)}` lets you settle that in the trial"
    verb = "would be" if options.is_dry else "was"
    return (
        f"nothing {verb} kept, since the folder changed too: {remedy}, `{force}` overwrites these, "
        "and --path keeps others alone"
    )


def _is_about_git(conflict: ConflictFacts) -> bool:
    return repositories.repository_of(conflict["path"]) == b".git"


def _undo(trials: Trials, force: bool) -> None:
    last = trials.state.load().last_keep
    if last and (rest := rest_of(trials.state.load(), last)):
        trials.claim(rest)
    trial, conflicts = trials.keeper(last.trial if last else None).undo(force)
    if trial is None:
        _list(conflicts)
        raise OSError(
            errno.EBUSY,
            "nothing was undone, since the folder changed after the keep: "
            f"`{trials.state.hint('trial undo', '--force')}` sets those changes aside in a trial",
        )
    warn(f"the keep is undone, and its changes wait in trial '{trial.name}'")


def _update(trials: Trials, trial: Trial, as_json: bool) -> None:
    with _explaining_unsettled(trials.state, trial, "updated", as_json):
        facts = trials.keeper(trial).update(trial)
    if as_json:
        print_json({"changes": facts["changes"], "conflicts": facts["conflicts"]})
    else:
        _print_changes(facts["changes"])
        _list(facts["conflicts"])
    if facts["conflicts"]:
        left = f"the update left {counted(len(facts['conflicts']), 'conflict')}"
        remedy = _how_to_settle(trials.state, trial, facts["conflicts"])
        raise OSError(errno.EBUSY, f"{left} {remedy}")
    warn(f"trial '{trial.name}' is up to date with the folder")


def _keep_as_branch(trials: Trials, trial: Trial, name: str) -> None:
    from fusefs.trial.git.branch import make_branch

    with _explaining_unsettled(trials.state, trial, "kept", False):
        trials.keeper(trial).refuse_if_unsettled(trial)
    made = make_branch(trials.state, trial, name)
    if cut_short := trials.why_cut_short(trial):
        warn(f"the changes may be half done, since {cut_short}")
    if made.paths:
        warn(f"the branch lacks what git ignores or cannot hold: {listed(made.paths)}")
    if made.refs:
        warn(f"the branch lacks the commits that are only on {listed(made.refs)}")
    warn(
        f"made git branch '{name}', and changed no working file. Trial '{trial.name}' stays, until "
        f"`{trials.state.hint('trial discard', trial.name)}`"
    )
    name_what_stays(trials, trial)


@contextmanager
def _explaining_unsettled(
    state: FolderState, trial: Trial, verb: str, as_json: bool
) -> Iterator[None]:
    try:
        yield
    except UnsettledError as error:
        if as_json:
            print_json({"changes": [], "conflicts": error.conflicts})
        else:
            _list(error.conflicts)
        remedy = _how_to_settle(state, trial, error.conflicts)
        problem = f"nothing was {verb}, since conflicts are still unresolved {remedy}"
        raise OSError(errno.EBUSY, problem) from None


def _how_to_settle(state: FolderState, trial: Trial, conflicts: list[ConflictFacts]) -> str:
    steps = f"in trial '{trial.name}': go in with `{state.hint('run', '--name', trial.name)}`"
    if any(b".git/refs/" in it["path"] for it in conflicts):
        steps += (
            ", commit, `git merge` each git branch that ends in .fusefs-conflict (it has the "
            "folder's commits), remove it with `git branch -d`"
        )
    if any(it["kind"] == "repository" for it in conflicts):
        steps += ", bring in the folder's history (a keep would replace it with the trial's)"
    return f"{steps}, {HOW_TO_SETTLE}"


def _list(conflicts: Sequence[ConflictFacts]) -> None:
    for conflict in conflicts:
        say(conflict_line(conflict))


def _print_changes(changes: Sequence[MergedPath]) -> None:
    """What is added or changed in a repository's own folder is one line."""
    folded: Counter[bytes] = Counter()
    for change in changes:
        top = repositories.repository_of(change["path"])
        if top and top != change["path"] and change["status"] in "AM":
            folded[top] += 1
        else:
            print(change_line(change))
    for top, count in folded.items():
        print(f"M\t{quote_path(top)}/  ({counted(count, 'path')})")
