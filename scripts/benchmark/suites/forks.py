"""Making a fork of a large image and of a small one, and reading a tree through a fork."""

import os
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.processes import MIB, timed
from scripts.benchmark.systems.fusefs import Fusefs, fusefs
from scripts.benchmark.systems.system import drop_from_cache
from scripts.benchmark.table import Table

_FOLDER_COUNTS = (1, 1000)
_FILE_BYTES = 200


class _Fork(Fusefs):
    def __init__(self, folder: Path, origin: Path) -> None:
        super().__init__(folder)
        self._origin = origin

    def format(self) -> None:
        fusefs("fork", "create", self._origin, self.image)

    def drop_host_cache(self) -> None:
        super().drop_host_cache()
        drop_from_cache(self._origin)


def measure(bench: Bench) -> Iterator[Table]:
    with mock.patch.dict(os.environ, XDG_STATE_HOME=str(bench.new_folder())):
        yield _creating(bench)
        yield _reading(bench)


def _creating(bench: Bench) -> Table:
    table, per_folder = Table("Files in the origin"), bench.scaled(1000)
    table.note = "The targets are a ratio of at most 1.5, and a fork of under 5 MiB."
    columns, done = [f"{count * per_folder:,}" for count in _FOLDER_COUNTS], 0
    with Fusefs(bench.new_folder()) as origin:
        for column, folder_count in zip(columns, _FOLDER_COUNTS, strict=True):
            announce(f"forking {column} files")
            for index in range(done, folder_count):
                numbers = range(index * per_folder, (index + 1) * per_folder)
                noise.write_small_files(origin.root / str(index), numbers, _FILE_BYTES)
            done = folder_count
            origin.unmount()
            for _ in range(bench.rounds):
                fork, figures = _Fork(bench.new_folder(), origin.image), dict[str, float]()
                origin.drop_host_cache()
                with timed(figures, "`fork create`, cold, ms", 1000):
                    fork.format()
                table.add(column, figures | {"The fork, MiB": fork.image.stat().st_size / MIB})
            origin.mount()
    table.add_ratio(f"{columns[1]} over {columns[0]}", columns[1], columns[0])
    return table


def _reading(bench: Bench) -> Table:
    table = Table("Through a mount of")
    table.note = f"{bench.source.describe()} The target for the ratio is at most 1.3."
    with Fusefs(bench.new_folder()) as origin:
        bench.source.unpack(origin.root / "tree")
        origin.sync()
        with _Fork(bench.new_folder(), origin.image) as fork:
            systems = {"the origin": origin, "its fork": fork}

            def read(column: str) -> dict[str, float]:
                figures: dict[str, float] = {}
                systems[column].make_cold()
                with timed(figures, "Read a source tree, cold, ms", 1000):
                    bench.source.verify(systems[column].root / "tree")
                return figures

            bench.interleave(table, list(systems), read)
    table.add_ratio("Fork over origin", "its fork", "the origin")
    return table
