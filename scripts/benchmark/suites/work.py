"""git checkout, git status and a virtual environment, beside the same peers as speed."""

import sys
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import Argument, run, timed
from scripts.benchmark.suites.speed import USUAL_SYSTEMS, add_speed_ratios
from scripts.benchmark.systems.peers import SYSTEMS, runnable
from scripts.benchmark.systems.system import System
from scripts.benchmark.table import Table


def measure(bench: Bench) -> Iterator[Table]:
    repository = _make_repository(bench)

    def one_round(name: str) -> dict[str, float]:
        with SYSTEMS[name](bench.new_folder()) as system:
            seconds = _work(system, repository)
            system.unmount()
        return seconds

    table = bench.interleave(Table("Seconds"), bench.systems or runnable(USUAL_SYSTEMS), one_round)
    add_speed_ratios(table)
    yield table


def _git(*arguments: Argument) -> bytes:
    alone = ("env", "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1")
    settings = ("-c", "user.name=bench", "-c", "user.email=", "-c", "gc.auto=0")
    return run(*alone, "git", *settings, *arguments)


def _make_repository(bench: Bench) -> Path:
    """A packed one on the host, with the sample tree as its one commit."""
    repository = bench.new_folder()
    _git("init", "--bare", repository)
    place = ("--git-dir", repository, "--work-tree", bench.source.folder)
    _git(*place, "add", "--force", "--all")
    _git(*place, "commit", "--message", "The sample tree")
    _git("--git-dir", repository, "repack", "-ad")
    return repository


def _work(system: System, repository: Path) -> dict[str, float]:
    seconds: dict[str, float] = {}
    clone, environment = system.root / "clone", system.root / "environment"
    _git("clone", "--no-checkout", "--no-hardlinks", repository, clone)
    system.sync()
    with timed(seconds, "`git checkout` of the standard library, and sync"):
        _git("-C", clone, "checkout", "HEAD", "--", ".")
        system.sync()
    _git("-C", clone, "status")  # It rereads the files that are as new as its index.
    system.make_cold()
    with timed(seconds, "`git status`, cold"):
        changes = _git("-C", clone, "status", "--porcelain")
    require(not changes, f"git sees changes in {clone}")
    with timed(seconds, "`python -m venv`, with pip, and sync"):
        run(sys.executable, "-m", "venv", environment)
        system.sync()
    run(environment / "bin/python", "-m", "pip", "--version")
    return seconds
