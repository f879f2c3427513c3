"""git status, a build and a test run in a lazy trial, beside fuse-overlayfs and the host."""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.processes import run
from scripts.benchmark.systems.fusefs import PROGRAM
from scripts.benchmark.table import Table

_MODULES = 5_000
_IN_A_PACKAGE = 25
_FUNCTIONS = 30
_TRIAL, _OVERLAY, _HOST = "A lazy trial", "fuse-overlayfs", "The host"
_GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@example.com", "-c", "gc.auto=0")

# It runs in the folder and times each row there, so that no figure holds the mount's start.
_WORK = """
import json, subprocess, sys, time
python, figures = [sys.executable, "-E"], {}
for row, command in (
    ("The first `git status`", ["git", "status", "--short"]),
    ("The second", ["git", "status", "--short"]),
    ("A build: `compileall`", [*python, "-m", "compileall", "-q", "."]),
    ("A test run: `unittest`", [*python, "-m", "unittest", "-q"]),
):
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True)
    figures[row] = time.perf_counter() - start
    if done.returncode or done.stdout:
        sys.exit(done.stdout + done.stderr)
print(json.dumps(figures))
"""
_TEST = """import importlib, unittest
class Test(unittest.TestCase):
    def test_modules(self):
        for number in range({count}):
            self.assertEqual(importlib.import_module(f"{package}.module{{number}}").f1(2), 3)
"""


def measure(bench: Bench) -> Iterator[Table]:
    count = bench.scaled(_MODULES, _IN_A_PACKAGE)
    table = Table(f"Seconds, in a repository of {count:,} Python files")
    bench.interleave(table, [_TRIAL, _OVERLAY, _HOST], lambda column: _round(bench, column, count))
    table.add_ratio("Trial ÷ fuse-overlayfs", _TRIAL, _OVERLAY)
    yield table


def _make_project(top: Path, count: int) -> None:
    text = "".join(f"def f{number}(x):\n    return x + {number}\n" for number in range(_FUNCTIONS))
    for package in (top / f"package{index}" for index in range(count // _IN_A_PACKAGE)):
        package.mkdir(parents=True)
        (package / "__init__.py").touch()
        test = _TEST.format(count=_IN_A_PACKAGE, package=package.name)
        (package / "test_all.py").write_text(test)
        for number in range(_IN_A_PACKAGE):
            (package / f"module{number}.py").write_text(f"# {package.name} {number}\n{text}")
    (top / ".gitignore").write_text("__pycache__\n")
    for path in top.rglob("*"):  # git reads a file again that is as young as its index.
        os.utime(path, (0, 10**9))
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        run(*_GIT, "-C", top, *words)
    run("sync", "-f", top)


def _round(bench: Bench, column: str, count: int) -> dict[str, float]:
    scratch = bench.new_folder()
    project, work = scratch / "project", (sys.executable, "-c", _WORK)
    _make_project(project, count)
    if column == _HOST:
        printed = run("env", "-C", project, *work)
    elif column == _TRIAL:
        fusefs = ("env", f"XDG_STATE_HOME={scratch / 'state'}", PROGRAM)
        printed = run(*fusefs, "run", "-C", project, "--lazy", "--discard", "--", *work)
    else:
        for name in ("upper", "work", "merged"):
            (scratch / name).mkdir()
        layers = "lowerdir=project,upperdir=upper,workdir=work"
        run("env", "-C", scratch, "fuse-overlayfs", "-o", layers, scratch / "merged")
        try:
            printed = run("env", "-C", scratch / "merged", *work)
        finally:
            run("fusermount3", "-u", scratch / "merged")
    run("rm", "-rf", scratch)
    figures: dict[str, float] = json.loads(printed.splitlines()[0])
    return figures
