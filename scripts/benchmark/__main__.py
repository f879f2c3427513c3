"""The command line of scripts/bench."""

import argparse
import json
import os
import platform
import signal
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType

import psutil

from scripts.benchmark import suites, workloads
from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import BenchmarkError
from scripts.benchmark.systems.peers import SYSTEMS
from scripts.benchmark.systems.system import remove

_ALL = ("speed", "work", "snapshots", "options", "import", "large", "stalls", "scale", "folder")
_QUICK_SCALE = 0.02
_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
_FAILURES = (BenchmarkError, OSError, sqlite3.Error)


def main() -> int:
    modules = suites.find()
    options = _parse(modules)
    for number in _ENDING_SIGNALS:
        signal.signal(number, _leave)
    try:
        scratch = Path(tempfile.mkdtemp(prefix="fusefs-bench-", dir=options.scratch)).resolve()
        try:
            return _run({name: modules[name] for name in options.suites}, options, scratch)
        finally:
            remove(scratch)
    except _FAILURES as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1


def _run(modules: dict[str, ModuleType], options: argparse.Namespace, scratch: Path) -> int:
    bench = Bench(
        scratch,
        options.scale,
        options.rounds,
        options.systems,
        options.only,
        options.chart,
        options.runs,
    )
    machine = _describe_machine(scratch)
    print(f"{machine}. Rounds: {bench.rounds}. Scale: {bench.scale:g}.")
    results: dict[str, list[object]] = {name: [] for name in modules}
    report = {"machine": machine, "rounds": bench.rounds, "scale": bench.scale, "suites": results}
    status = 0
    for name, module in modules.items():
        print(f"\n## {name}", flush=True)
        try:
            for table in module.measure(bench):
                print(f"\n{table.to_markdown()}", flush=True)
                results[name].append(table.to_json())
                if options.json:
                    options.json.write_text(json.dumps(report, indent=1) + "\n")
        except _FAILURES as error:
            print(f"bench: {name}: {error}", file=sys.stderr)
            status = 1
    return status


def _leave(number: int, _frame: object) -> None:
    """Unwind through every clean-up, which a second Ctrl-C must not cut short."""
    for each in _ENDING_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    raise SystemExit(128 + number)


def _describe_machine(scratch: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    hosts = (
        each for each in psutil.disk_partitions(True) if scratch.is_relative_to(each.mountpoint)
    )
    return (
        f"{next(models, platform.machine())}, {len(os.sched_getaffinity(0))} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"Linux {platform.release().split('-')[0]}, Python {platform.python_version()}, "
        f"images on {max(hosts, key=lambda each: len(each.mountpoint)).fstype}"
    )


def _parse(modules: dict[str, ModuleType]) -> argparse.Namespace:
    summaries = {name: (module.__doc__ or "").split("\n")[0] for name, module in modules.items()}
    summaries["all"] = f"{', '.join(_ALL)}."
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measure fusefs, verify what it reads back, and print Markdown tables.",
        epilog="suites:\n" + "\n".join(f"  {name:11}{text}" for name, text in summaries.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", default=["speed"], help="see below")
    add("--rounds", type=int, metavar="N", help="take medians of N rounds (default: 3)")
    add("--runs", type=int, default=1, metavar="N", help="show the median of N runs of speed")
    add("--scale", type=float, metavar="FACTOR", help="multiply every count and size")
    add(
        "--quick", action="store_true", help=f"one round at scale {_QUICK_SCALE}, to try things out"
    )
    for flag, choices, users in (
        ("--only", workloads.NAMES, "speed and options"),
        ("--systems", SYSTEMS, "speed and work"),
    ):
        text = f"for {users}, some of: {', '.join(choices)}"
        add(flag, type=_some_of(choices), default=[], metavar="A,B", help=text)
    add("--json", type=_output, metavar="FILE", help="also write every sample there")
    add("--chart", type=_output, metavar="FILE", help="draw the speed suite there, as SVG")
    # /tmp is often in memory, where syncs are free and nothing is ever cold.
    add("--scratch", default="/var/tmp", metavar="DIR", help="where images go (default: /var/tmp)")
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.suites if name not in summaries]:
        parser.error(f"no suite is called {unknown[0]}: choose from {', '.join(summaries)}")
    options.suites = [
        each for name in options.suites for each in (_ALL if name == "all" else [name])
    ]
    if options.rounds is None:
        options.rounds = 1 if options.quick else 3
    if options.scale is None:
        options.scale = _QUICK_SCALE if options.quick else 1.0
    if min(options.rounds, options.runs) < 1 or not 0.001 <= options.scale <= 1000:
        parser.error("--rounds and --runs must be 1 or more, and --scale from 0.001 to 1000")
    return options


def _some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = list(dict.fromkeys(text.split(",")))
        if unknown := [name for name in names if name not in choices]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(choices)}")
        return names

    return parse


def _output(text: str) -> Path:
    """Refuse now what would otherwise fail after minutes of measuring."""
    path = Path(text)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write {text}: name a file in a writable folder")
    return path


if __name__ == "__main__":
    sys.exit(main())
