"""How costs grow from 50,000 small files to 500,000 and a million."""

import os
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, cpu_seconds, run, run_for_peak_bytes, timed
from scripts.benchmark.systems.fusefs import PROGRAM, Fusefs, fusefs
from scripts.benchmark.table import Table

_FOLDER_COUNTS = (50, 500, 1000)
_TIMED_FOLDER_COUNT = 25
_EDITS = 10
_FILE_BYTES = 200
_MICROSECONDS = 1e6


def measure(bench: Bench) -> Iterator[Table]:
    per_folder = bench.scaled(1000)
    table = Table("Files in the image")
    table.note = (
        f"Files of {_FILE_BYTES} random bytes, {per_folder:,} a folder. Creation is timed over the "
        f"last {_TIMED_FOLDER_COUNT * per_folder:,}, with a sync."
    )
    columns = [f"{count * per_folder:,}" for count in _FOLDER_COUNTS]
    with Fusefs(bench.new_folder()) as system:
        stage = _Stage(system, per_folder)
        for column, folder_count in zip(columns, _FOLDER_COUNTS, strict=True):
            announce(f"{column} files")
            table.add(column, stage.grow(folder_count))
            for _ in range(bench.rounds):
                table.add(column, stage.use_snapshots())
            system.unmount()
            table.add(column, {"Daemon's peak memory, MiB": system.peak_bytes / MIB})
            table.add(column, stage.check())
            for _ in range(bench.rounds):
                table.add(column, stage.mount_and_read_one())
                system.unmount()
            system.drop_host_cache()
            system.mount()
            if folder_count != _FOLDER_COUNTS[-1]:
                # The kernel now holds every inode, through the next stage.
                table.add(column, stage.walk())
    table.add_ratio(f"{columns[1]} over {columns[0]}", columns[1], columns[0])
    yield table
    yield _merges(bench, per_folder)


def _merges(bench: Bench, per_folder: int) -> Table:
    table = Table("Files in the image")
    table.note = "The main tree has one edit of its own. The target for the ratio is at most 2."
    counts = 1, _FOLDER_COUNTS[-1]
    columns = [f"{count * per_folder:,}" for count in counts]
    with Fusefs(bench.new_folder()) as system:
        stage = _Stage(system, per_folder)
        for column, folder_count in zip(columns, counts, strict=True):
            announce(f"merging into {column} files")
            stage.fill_to(folder_count)
            for _ in range(bench.rounds):
                table.add(column, stage.merge())
    table.add_ratio(f"{columns[1]} over {columns[0]}", columns[1], columns[0])
    return table


class _Stage:
    """One image, and the measurements taken each time it has grown."""

    def __init__(self, system: Fusefs, per_folder: int) -> None:
        self._system = system
        self._per_folder = per_folder
        self._folder_count = 0

    def _folder(self, index: int) -> Path:
        return self._system.root / str(index)

    def fill_to(self, folder_count: int) -> None:
        for index in range(self._folder_count, folder_count):
            numbers = range(index * self._per_folder, (index + 1) * self._per_folder)
            noise.write_small_files(self._folder(index), numbers, _FILE_BYTES)
        self._folder_count = folder_count
        self._system.sync()

    def _read_one(self) -> None:
        index = self._folder_count // 2
        noise.verify_small_files(self._folder(index), [index * self._per_folder], _FILE_BYTES)

    def grow(self, folder_count: int) -> dict[str, float]:
        figures: dict[str, float] = {}
        self.fill_to(folder_count - _TIMED_FOLDER_COUNT)
        file_count = _TIMED_FOLDER_COUNT * self._per_folder
        with timed(figures, "Create a file, µs", _MICROSECONDS / file_count):
            self.fill_to(folder_count)
        return figures

    def use_snapshots(self) -> dict[str, float]:
        root, figures = self._system.root, dict[str, float]()

        def command(label: str, *arguments: str | Path) -> bytes:
            # A command's own start-up would hide growth, so the daemon's share is given too.
            before = cpu_seconds(self._system.pid)
            with timed(figures, f"{label}, ms", 1000):
                output = fusefs(*arguments)
            figures[f"{label}, daemon's CPU, ms"] = (cpu_seconds(self._system.pid) - before) * 1000
            return output

        name = "before"
        # The first commits what is pending, whose cost follows the timer and not the tree.
        fusefs("snapshot", "create", root, "settled")
        command("Snapshot", "snapshot", "create", root, name)
        command("Branch", "branch", "create", root, name)
        index = self._folder_count // 2
        (self._folder(index) / str(index * self._per_folder)).write_bytes(b"edited")
        changes = command("Diff of one edit", "diff", root, name).splitlines()
        require(len(changes) == 1, f"diff lists {len(changes)} changes for one edit")
        command("Rollback", "rollback", root, name)
        self._read_one()
        fusefs("branch", "delete", root, name)
        for snapshot in (root / ".snapshots").iterdir():
            fusefs("snapshot", "delete", root, snapshot.name)
        return figures

    def merge(self) -> dict[str, float]:
        root, figures = self._system.root, dict[str, float]()
        fusefs("branch", "create", root, "edits")
        edited, count = os.urandom(8), self._folder_count * self._per_folder
        numbers = {count * at // _EDITS for at in range(_EDITS)}
        paths = [Path(str(number // self._per_folder), str(number)) for number in numbers]
        for path in paths:
            (root / ".branches/edits" / path).write_bytes(edited)
        (root / "own").write_bytes(edited)
        self._system.sync()
        before = cpu_seconds(self._system.pid)
        with timed(figures, "Merge of ten edits, ms", 1000):
            fusefs("branch", "merge", root, "edits")
        spent = cpu_seconds(self._system.pid) - before
        require(all((root / path).read_bytes() == edited for path in paths), "an edit is missing")
        fusefs("branch", "delete", root, "edits")
        return figures | {"Merge of ten edits, daemon's CPU, ms": spent * 1000}

    def check(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        self._system.drop_host_cache()
        with timed(figures, "`fsck`, cold, s"):
            peak_bytes = run_for_peak_bytes(PROGRAM, "fsck", self._system.image)
        figures["`fsck`'s peak memory, MiB"] = peak_bytes / MIB
        return figures | {"Image, MiB": self._system.image.stat().st_size / MIB}

    def mount_and_read_one(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        self._system.drop_host_cache()
        with timed(figures, "Mount and read one file, cold, ms", 1000):
            self._system.mount()
            self._read_one()
        return figures

    def walk(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        expected = self._folder_count * self._per_folder
        with timed(figures, "`find -size`, cold, µs a file", _MICROSECONDS / expected):
            found = run(
                "find", self._system.root, "-type", "f", "-size", f"{_FILE_BYTES}c", "-printf", "."
            )
        require(len(found) == expected, f"find sees {len(found):,} of {expected:,} files")
        return figures
