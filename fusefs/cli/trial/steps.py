"""`trial snapshot`, `log` and `rollback`, and answering them for a command inside a trial."""

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr, redirect_stdout
from functools import cache, partial

from fusefs.cli import dispatch
from fusefs.cli.command_list import build_parser
from fusefs.cli.parsing.parser import Parser, UsageError
from fusefs.cli.terminal.output import local_time, print_json, warn
from fusefs.cli.terminal.pager import Gathered
from fusefs.cli.trial import review
from fusefs.host.mount_table import is_within
from fusefs.quoting import printable
from fusefs.trial.running import channel, channel_server
from fusefs.trial.state.record import Trial
from fusefs.trial.steps import Steps
from fusefs.trial.trials import Trials

_MAX_LABEL = 200


def label(text: str) -> str:
    """An argument's type."""
    if not 0 < len(text) <= _MAX_LABEL:
        raise argparse.ArgumentTypeError(f"give from 1 to {_MAX_LABEL} characters")
    return text


def run(arguments: argparse.Namespace, trials: Trials) -> None:
    trial = trials.state.find(arguments.name)
    steps = Steps(trials, trial)
    if arguments.action == "snapshot":
        print(printable(steps.take(arguments.label).label))
    elif arguments.action == "rollback":
        saved = steps.roll_back(arguments.to, warn).label
        print(saved)
        back = trials.state.hint("trial rollback", trial.name, "--to", saved)
        warn(f"trial '{trial.name}' is back at step '{arguments.to}': `{back}` takes that back")
    else:
        rows = [
            {
                "label": step.label,
                "created": local_time(step.created_ns),
                "created_ns": step.created_ns,
                "note": step.note,
            }
            for step in steps.all
        ]
        if arguments.json:
            return print_json(rows)
        for row in rows:
            columns = (str(row[name]) for name in ("label", "created", "note"))
            print(*map(printable, filter(None, columns)), sep="\t")
    return None


def serving(
    trials: Trials, trial: Trial, every_seconds: float | None
) -> AbstractContextManager[None]:
    answer, tick = partial(_answer, trial.name), partial(_take_if_changed, trial.name)
    return channel_server.serving(trials.state.folder, answer, tick, every_seconds, warn)


def _take_if_changed(name: str) -> None:
    with _locked() as trials:
        Steps(trials, trials.state.find(name)).take_if_changed()


def _take(arguments: argparse.Namespace) -> None:
    with _locked() as trials:
        run(arguments, trials)


@contextmanager
def _locked() -> Iterator[Trials]:
    """A step of a running trial needs no more of `working`, which looks at the folder."""
    with _trials().state.locked(warn, create=False):
        yield _trials()


@cache
def _trials() -> Trials:
    return review.trials_of(argparse.Namespace(folder="."))


@cache
def _parser() -> Parser:
    return build_parser(["trial"])


def _answer(name: str, fields: list[str]) -> channel.Reply | None:
    """Only the steps and the diff of that trial. The client does the rest itself, if it can."""
    output, errors = Gathered(is_for_terminal="terminal" in fields[2:3]), Gathered()
    with redirect_stdout(output.text), redirect_stderr(errors.text):
        try:
            work = _accept(name, *fields)
        except (UsageError, SystemExit, OSError, TypeError):
            return None
        if work is None:
            return None
        code = dispatch.exit_code_of(work)
    return code, output.getvalue(), errors.getvalue()


def _accept(
    name: str, setting: str, folder: str, _: str, *words: str
) -> Callable[[], int | None] | None:
    """A client that is outside the trial gives its `setting`, and means the newest by default."""
    arguments = _parser().parse_args(["trial", *words])
    if (
        arguments.action not in channel.ACTIONS
        or arguments.name not in (None, name)
        or getattr(arguments, "other", None) is not None
        or (folder and not is_within(folder, os.getcwd()))
    ):
        return None
    if setting and (
        setting != channel.state_setting() or _trials().state.find(arguments.name).name != name
    ):
        return None
    arguments.name, arguments.folder, arguments.is_paged = name, ".", False
    return partial(_take if arguments.action == "snapshot" else arguments.run, arguments)
