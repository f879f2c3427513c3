"""Starting a trial of a folder of 50,000 files, beside cp -a and rsync -an; review and keep.

Also the start of a lazy, guarded trial, which should not depend on the folder's size.
"""

import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import run, timed
from scripts.benchmark.systems.fusefs import PROGRAM
from scripts.benchmark.table import Table

_FILES = 50_000
_FILES_IN_A_FOLDER = 25
_EDITED = 10
_LAZY_FILES = 500, 500_000


def measure(bench: Bench) -> Iterator[Table]:
    count, folder = bench.scaled(_FILES), bench.new_folder()
    _fill(folder, count)
    table = Table(f"A trial of a folder of {count:,} files", "`cp` does not sync its copy.")
    for _ in range(bench.rounds):
        table.add("Seconds", _round(bench, folder))
    yield table
    yield _lazy_start(bench)


def _lazy_start(bench: Bench) -> Table:
    """Each folder lies in a home of its own, and each round starts with no state."""
    homes = {count: bench.new_folder() for count in map(bench.scaled, _LAZY_FILES)}
    for count, home in homes.items():
        for number in range(count):
            index = number // _FILES_IN_A_FOLDER
            folder = home / "project" / f"package{index // 40}" / f"module{index}"
            if not number % _FILES_IN_A_FOLDER:
                folder.mkdir(parents=True)
            (folder / f"file{number}.py").touch()
        run("sync", "-f", home)
    table = Table("The first `run --guard --lazy --discard -- true`", "The files are empty.")
    for _ in range(bench.rounds):
        figures: dict[str, float] = {}
        with timed(figures, "`python -c pass`"):
            run(sys.executable, "-c", "pass")
        for count, home in homes.items():
            program = "env", f"HOME={home}", f"XDG_STATE_HOME={home / 'state'}", PROGRAM
            options = "-C", home / "project", "--guard", "--lazy", "--discard"
            with timed(figures, f"On {count:,} files"):
                run(*program, "run", *options, "--", "true")
            run(*program, "trial", "clean", "--force", "-C", home / "project")
        table.add("Seconds", figures)
    return table


def _fill(top: Path, count: int) -> None:
    """Text files with the spread of sizes that source code has, around 4 KiB."""
    rng, text = random.Random(0), Path(os.__file__).read_bytes()
    for number in range(count):
        index = number // _FILES_IN_A_FOLDER
        folder = top / f"package{index // 40}" / f"module{index}"
        folder.mkdir(parents=True, exist_ok=True)
        start, size = rng.randrange(len(text) // 2), int(rng.lognormvariate(7.8, 1))
        (folder / f"file{number}.py").write_bytes(text[start : start + size])


def _round(bench: Bench, folder: Path) -> dict[str, float]:
    figures: dict[str, float] = {}
    scratch = bench.new_folder()
    copy = scratch / "copy"

    def fusefs(command: str, *words: str) -> None:
        state = f"XDG_STATE_HOME={scratch / 'state'}"
        run("env", state, PROGRAM, command, "-C", folder, *words)

    run("sync", "-f", scratch)
    with timed(figures, "`cp -a`"):
        run("cp", "-a", folder, copy)
    run("sync", "-f", scratch)
    with timed(figures, "`rsync -an` to an equal copy"):
        run("rsync", "-an", f"{folder}/", copy)
    try:
        for row in ("The first `run --discard -- true`", "The second"):
            with timed(figures, row):
                fusefs("run", "--discard", "--", "true")
        edited = sorted((folder / "package0/module0").iterdir())[:_EDITED]
        expected = [path.read_bytes() + b"edited\n" for path in edited]
        line = 'for file; do echo edited >> "$file"; done'
        fusefs("run", "--", "sh", "-c", line, "sh", *map(str, edited))
        with timed(figures, f"`trial diff` of {_EDITED} edits"):
            fusefs("trial", "diff")
        with timed(figures, "`trial keep` of them"):
            fusefs("trial", "keep")
        require([path.read_bytes() for path in edited] == expected, "the edits were not kept")
    finally:
        fusefs("trial", "clean", "--force")
    run("rm", "-r", scratch)
    return figures
