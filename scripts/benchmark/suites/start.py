"""How soon a command starts, beside Python itself; and a new clone's first mount."""

import os
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import Argument, run, timed, wait_until
from scripts.benchmark.systems.fusefs import PROGRAM, Fusefs
from scripts.benchmark.systems.system import is_mounted, remove
from scripts.benchmark.table import Table

_ROOT = Path(__file__).parents[3]
_OF_A_CLONE = ("fusefs", "storage", "scripts", "setup.py", "pyproject.toml", "README.md")
_WAYS = {"By default": "", "`FUSEFS_COMPILED=0`": "0"}


def measure(bench: Bench) -> Iterator[Table]:
    yield _snapshot(bench)
    table = Table("Seconds", "It installs the clone, from whatever index and cache pip has.")
    bench.interleave(table, list(_WAYS), lambda way: _first_mount(bench, _WAYS[way]))
    table.add_ratio("Ratio", *_WAYS)
    yield table


def _snapshot(bench: Bench) -> Table:
    """Tools take a snapshot before every step, and most of its time is starting the command."""
    table, row = Table("Milliseconds, in a plain virtual environment"), "After one edit, on a mount"
    python = plain_python(bench.new_folder())
    with Fusefs(bench.new_folder()) as system:
        create: list[Argument] = [python, PROGRAM, "snapshot", "create", system.root]
        for number in range(10 * bench.rounds):
            (system.root / "edited").write_text(str(number))
            commands: dict[str, list[Argument]] = {
                "`snapshot create`": [*create, str(number)],
                "`python -c pass`": [python, "-c", "pass"],
            }
            for column, command in commands.items():
                figures: dict[str, float] = {}
                with timed(figures, row, 1000):
                    run(*command)
                table.add(column, figures)
    table.add_ratio("Ratio", "`snapshot create`", "`python -c pass`")
    return table


def plain_python(folder: Path) -> Path:
    """The hooks of an editable install would slow every start of Python, and flatter the ratio."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    packages = sysconfig.get_path("purelib", "venv", {"base": str(folder)})
    Path(packages, "fusefs.pth").write_text(f"{_ROOT}\n{sysconfig.get_path('purelib')}\n")
    return folder / "bin/python"


def _first_mount(bench: Bench, choice: str) -> dict[str, float]:
    scratch = bench.new_folder()
    clone, temporary, point = scratch / "clone", scratch / "tmp", scratch / "work"
    for folder in (clone, temporary):
        folder.mkdir()
    run("cp", "-RP", *(_ROOT / name for name in _OF_A_CLONE), clone)
    for made in [*clone.rglob("__pycache__"), *clone.glob("fusefs/_machine_code")]:
        shutil.rmtree(made)
    settings = ("env", "-u", "PYTHONPATH", f"FUSEFS_COMPILED={choice}", f"TMPDIR={temporary}")
    figures: dict[str, float] = {}
    try:
        with timed(figures, "The first `scripts/mount` of a clone"):
            run(*settings, clone / "scripts/mount", scratch / "work.img", point)
        require(is_mounted(point), "nothing was mounted")
    finally:
        (clone / ".venv/compiling").unlink(missing_ok=True)  # Which stops the compiler.
        if is_mounted(point):
            run(PROGRAM, "unmount", point)
        wait_until(lambda: not os.listdir(temporary), "the compiler to stop", 0.1)
    remove(scratch)
    return figures
