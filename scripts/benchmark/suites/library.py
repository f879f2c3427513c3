"""Random 4 KB files among 50,000 through the library and fsspec, beside zipfile."""

import random
import zipfile
from collections.abc import Callable, Iterator

import fusefs
from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import run, timed
from scripts.benchmark.systems.fusefs import PROGRAM
from scripts.benchmark.table import Table

_FILES = 50_000
_FILES_IN_A_FOLDER = 500
_FILE_BYTES = 4096
_READS = 10_000
_TIME = "Microseconds"


def measure(bench: Bench) -> Iterator[Table]:
    import fsspec

    count, folder = bench.scaled(_FILES), bench.new_folder()
    archive, image = folder / "files.zip", folder / "files.img"
    names = [f"{number // _FILES_IN_A_FOLDER}/{number}.bin" for number in range(count)]
    with zipfile.ZipFile(archive, "w") as new:
        for name in names:
            new.writestr(name, _data_of(name))
    run(PROGRAM, "mkfs", image, "--from", archive)
    table = Table(
        f"Reading a random file of 4 KiB among {count:,}",
        "The host has cached both files, and the zip file is not compressed.",
    )
    with zipfile.ZipFile(archive) as zipped, fusefs.open(image, readonly=True) as volume:
        root, rng = volume.root, random.Random(0)

        def open_and_read(name: str) -> bytes:
            with (root / name).open("rb") as file:
                return bytes(file.read())

        ways: dict[str, Callable[[str], bytes]] = {
            "`zipfile`": zipped.read,
            "`read_bytes`": lambda name: (root / name).read_bytes(),
            "`open` and `read`": open_and_read,
            "fsspec's `cat_file`, by name": fsspec.filesystem("fusefs", fo=str(image)).cat_file,
        }
        for _ in range(bench.rounds):
            for row, read in ways.items():
                chosen = rng.choices(names, k=bench.scaled(_READS))
                figures: dict[str, float] = {}
                with timed(figures, row, 1e6 / len(chosen)):
                    found = list(map(read, chosen))
                require(found == list(map(_data_of, chosen)), f"{row} read wrongly")
                table.add(_TIME, figures)
    for base in ("`zipfile`", "`read_bytes`"):
        times = {row: table.medians(row)[_TIME] for row in ways}
        table.add(f"Against {base}", {row: time / times[base] for row, time in times.items()})
    yield table


def _data_of(name: str) -> bytes:
    return random.Random(name).randbytes(_FILE_BYTES)
