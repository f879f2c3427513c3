"""`trial snapshot` of a running trial, beside Python itself, for a small folder and a large one."""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import Argument, run, timed
from scripts.benchmark.suites.start import plain_python
from scripts.benchmark.systems.fusefs import PROGRAM
from scripts.benchmark.table import Table

_FILES = (500, 50_000)
_FILES_IN_A_FOLDER = 25
_OURS, _PYTHON = "`trial snapshot`", "`python -c pass`"
_EDIT_ON_REQUEST = 'while read -r number; do echo "$number" > edited; echo done; done'


def measure(bench: Bench) -> Iterator[Table]:
    table = Table("Milliseconds, after one edit, in a plain virtual environment")
    python = plain_python(bench.new_folder())
    for count in map(bench.scaled, _FILES):
        folder = bench.new_folder()
        for number in range(count):
            path = folder / str(number // _FILES_IN_A_FOLDER) / str(number)
            path.parent.mkdir(exist_ok=True)
            path.write_text(str(number))
        _time(bench, table, f"{count:,} files", python, folder)
    table.add_ratio("Ratio", _OURS, _PYTHON)
    yield table


def _time(bench: Bench, table: Table, row: str, python: Path, folder: Path) -> None:
    start: list[Argument] = ["env", f"XDG_STATE_HOME={bench.new_folder()}", python]
    commands: dict[str, list[Argument]] = {
        _OURS: [*start, PROGRAM, "trial", "snapshot", "-C", folder],
        _PYTHON: [*start, "-c", "pass"],
    }
    words = [*start, PROGRAM, "run", "-C", folder, "--discard", "--", "sh", "-c", _EDIT_ON_REQUEST]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as trial:
        assert trial.stdin and trial.stdout
        for number in range(10 * bench.rounds):
            os.write(trial.stdin.fileno(), b"%d\n" % number)
            require(trial.stdout.readline() == b"done\n", "the trial did not run")
            for column, command in commands.items():
                figures: dict[str, float] = {}
                with timed(figures, row, 1000):
                    run(*command)
                table.add(column, figures)
        steps = run(*start, PROGRAM, "trial", "log", "-C", folder).splitlines()
        require(len(steps) == min(10 * bench.rounds, 200), "a step is missing")
