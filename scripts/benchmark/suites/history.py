"""A long history: log, du, restore, purge and prune with 1,000 snapshots of 100,000 files."""

import json
import random
from collections.abc import Iterator
from pathlib import Path

from fusefs import open as open_image
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.errors import require
from scripts.benchmark.processes import timed
from scripts.benchmark.systems.fusefs import Fusefs, fusefs
from scripts.benchmark.systems.system import remove
from scripts.benchmark.table import Table

_FOLDER_SIZE = 100
_EDITS_PER_SNAPSHOT = 5
_SNAPSHOTS_PER_VERSION = 10
_FEW_SNAPSHOTS = 10
_UNTAR_COPIES = 5
_PLAIN, _TIMED = "No snapshots", "One a second"


def measure(bench: Bench) -> Iterator[Table]:
    file_count, snapshot_count = bench.scaled(100_000, _FOLDER_SIZE), max(2, bench.scaled(1000))
    folder = bench.new_folder()
    announce("making the history")
    _make_history(folder / "image", file_count, snapshot_count)
    table = Table(f"Milliseconds, with {snapshot_count:,} snapshots of {file_count:,} files")
    table.note = "Each is the whole command, on a new mount."
    yield bench.interleave(table, ["fusefs"], lambda _: _commands(bench, folder, snapshot_count))
    few_count = min(_FEW_SNAPSHOTS, snapshot_count - 1)
    _make_history(folder / "few", file_count, few_count)
    images = {f"{few_count} snapshots": "few", f"{snapshot_count:,} snapshots": "image"}
    table = Table(f"Milliseconds, with {file_count:,} files and few snapshots or many")
    table.note = f"Each snapshot changes {_EDITS_PER_SNAPSHOT} files."
    table = bench.interleave(table, list(images), lambda it: _upkeep(bench, folder / images[it]))
    table.add_ratio("Ratio", *reversed(images))
    yield table
    remove(folder)
    table = bench.interleave(Table("Seconds"), [_PLAIN, _TIMED], lambda way: _untar(bench, way))
    table.add_ratio("Ratio", _TIMED, _PLAIN)
    yield table


def _make_history(image: Path, file_count: int, snapshot_count: int) -> None:
    rng = random.Random(0)
    names = [f"{number // _FOLDER_SIZE}/{number}" for number in range(file_count)]
    with open_image(image, create=True) as fs:
        for number in range(file_count // _FOLDER_SIZE):
            (fs.root / str(number)).mkdir()
        for name in names:
            (fs.root / name).write_bytes(rng.randbytes(100))
        for number in range(snapshot_count):
            for name in rng.choices(names[1:], k=_EDITS_PER_SNAPSHOT):
                (fs.root / name).write_bytes(rng.randbytes(100))
            if not number % _SNAPSHOTS_PER_VERSION:
                (fs.root / names[0]).write_text(str(number))
            fs.snapshot(f"s{number}", automatic=True)


class _Copy(Fusefs):
    def __init__(self, folder: Path, original: Path) -> None:
        super().__init__(folder)
        self._original = original

    def format(self) -> None:
        self.image.write_bytes(self._original.read_bytes())


def _commands(bench: Bench, folder: Path, snapshot_count: int) -> dict[str, float]:
    figures: dict[str, float] = {}
    with _Copy(bench.new_folder(), folder / "image") as system:
        root, file = system.root, system.root / "0/0"

        def run(row: str, *words: str | Path) -> bytes:
            system.make_cold()
            with timed(figures, row, 1000):
                return fusefs(*words)

        system.unmount()
        with timed(figures, "Mount", 1000):
            system.mount()
        versions = json.loads(run("`log` of one file", "log", file, "--json"))
        wanted = -(-snapshot_count // _SNAPSHOTS_PER_VERSION)
        require(len(versions) == wanted, f"log lists {len(versions)} of {wanted} versions")
        run("`log` of a folder of 100 files", "log", file.parent)
        run("`snapshot list`", "snapshot", "list", root)
        run("`snapshot list --sizes`", "snapshot", "list", root, "--sizes")
        run("`info`", "info", root)
        file.unlink()
        run("`restore` of one file", "restore", file, "--from", "s0")
        require(file.read_text() == "0", "restore brought back something else")
        pruned = run("Prune all but one", "snapshot", "prune", root, "--keep", "last:1").split()
        require(len(pruned) == snapshot_count - 1, f"prune deleted {len(pruned)} snapshots")
    return figures


def _upkeep(bench: Bench, image: Path) -> dict[str, float]:
    figures: dict[str, float] = {}
    with _Copy(bench.new_folder(), image) as system:
        root, file = system.root, system.root / "0/0"
        file.unlink()
        outputs = []
        for row, words in {
            "`du`": ["du", str(root), "--json"],
            "`log --deleted`": ["log", "--deleted", str(root), "--json"],
            "`purge` of one file": ["purge", str(file), "--yes"],
        }.items():
            system.make_cold()
            with timed(figures, row, 1000):
                outputs.append(fusefs(*words))
        require(any(it["history_bytes"] for it in json.loads(outputs[0])), "du found no history")
        lost = [it["path"] for it in json.loads(outputs[1])]
        require(lost == ["0/0"], f"log --deleted lists {lost}")
        require(not (root / ".snapshots/s0/0/0").exists(), "purge left the file in a snapshot")
    return figures


def _untar(bench: Bench, way: str) -> dict[str, float]:
    figures: dict[str, float] = {}
    source = bench.source
    with Fusefs(bench.new_folder()) as system:
        if way == _TIMED:
            fusefs("set", system.root, "auto_snapshot=1s")
        with timed(figures, f"Untar the standard library {_UNTAR_COPIES} times"):
            for number in range(_UNTAR_COPIES):
                source.unpack(system.root / str(number))
            system.sync()
        has_snapshots = bool(fusefs("snapshot", "list", system.root))
        require(has_snapshots == (way == _TIMED), "the timer did not do as it was told")
        source.verify(system.root / "0")
    return figures
