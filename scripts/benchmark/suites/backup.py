"""`import --sync` beside rsync and restic, and `backup` of a small and a large image."""

import os
import random
import time
from collections.abc import Iterator
from pathlib import Path

from fusefs import open as open_image
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.errors import require
from scripts.benchmark.processes import Argument, run, timed
from scripts.benchmark.systems.fusefs import Fusefs, fusefs
from scripts.benchmark.systems.system import remove
from scripts.benchmark.table import Table

_FOLDER_SIZE = 100
_EDITS = 10
_SETTLING_SECONDS = 0.1  # A file that has only just changed is read again.
_SYNC, _MOUNTED, _RSYNC, _RESTIC = "fusefs", "fusefs, mounted", "`rsync -a`", "restic"


def measure(bench: Bench) -> Iterator[Table]:
    yield _syncs(bench)
    yield _backups(bench)


class _Restic:
    def __init__(self, folder: Path, source: Path) -> None:
        (folder / "password").write_text(os.urandom(16).hex())
        self._source = source
        self._words: list[Argument] = ["restic", "--quiet", "--repo", folder / "repository"]
        self._words += ["--password-file", folder / "password", "--cache-dir", folder / "cache"]
        run(*self._words, "init")
        self.back_up()

    def back_up(self) -> bytes:
        return run(*self._words, "backup", self._source)


def _names(count: int) -> list[str]:
    return [f"{number // _FOLDER_SIZE}/{number}" for number in range(count)]


def _fill(top: Path, count: int) -> None:
    rng = random.Random(0)
    for number in range(count // _FOLDER_SIZE):
        (top / str(number)).mkdir(parents=True)
    for name in _names(count):
        (top / name).write_bytes(rng.randbytes(100))
    time.sleep(_SETTLING_SECONDS)


def _syncs(bench: Bench) -> Table:
    count, folder = bench.scaled(50_000, _FOLDER_SIZE), bench.new_folder()
    source, image = folder / "source", folder / "image"
    announce("making the folder and its copies")
    _fill(source, count)
    fusefs("mkfs", image, "--from", source)
    with Fusefs(bench.new_folder()) as system:
        ways = {
            _SYNC: lambda: fusefs("import", image, source, "--sync", "--delete"),
            _MOUNTED: lambda: fusefs("import", system.root, source, "--sync", "--delete"),
            _RSYNC: lambda: run("rsync", "-a", f"{source}/", folder / "copy"),
            _RESTIC: _Restic(folder, source).back_up,
        }
        for way in (_MOUNTED, _RSYNC):
            ways[way]()

        def again(way: str) -> dict[str, float]:
            figures: dict[str, float] = {}
            with timed(figures, f"{count:,} files that have not changed"):
                said = ways[way]()
            require(not said, f"{way} found changes")
            return figures

        table = bench.interleave(Table("Seconds to sync"), list(ways), again)
    table.add_ratio("Against rsync", _SYNC, _RSYNC)
    remove(folder)
    return table


def _backups(bench: Bench) -> Table:
    table, rng = Table(f"Seconds to back up {_EDITS} edits"), random.Random(1)
    sizes = {f"{count:,} files": count for count in (1000, bench.scaled(10**6, _FOLDER_SIZE))}
    for column, count in sizes.items():
        announce(f"making {column}")
        folder = bench.new_folder()
        source, image, copy = folder / "source", folder / "image", folder / "copy"
        _fill(source, count)
        fusefs("mkfs", image, "--from", source)
        fusefs("backup", image, copy)
        restic, names = _Restic(folder, source), _names(count)
        for _ in range(bench.rounds):
            edits = {name: rng.randbytes(100) for name in rng.sample(names, _EDITS)}
            with open_image(image) as fs:
                for name, data in edits.items():
                    (fs.root / name).write_bytes(data)
                    (source / name).write_bytes(data)
            figures: dict[str, float] = {}
            with timed(figures, "`fusefs backup`"):
                fusefs("backup", image, copy)
            with timed(figures, "restic, from a folder"):
                restic.back_up()
            require(fusefs("cat", copy, name) == data, "the backup lacks an edit")
            table.add(column, figures)
        remove(folder)
    table.add_ratio("Ratio", column, next(iter(sizes)))
    return table
