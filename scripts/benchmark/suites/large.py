"""A 4 GiB file beside the host, random 4 KiB overwrites of it, and an image aged by churn."""

import collections
import os
import random
from collections.abc import Callable, Iterator
from pathlib import Path

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, timed
from scripts.benchmark.systems.fusefs import Fusefs
from scripts.benchmark.systems.system import System, drop_from_cache
from scripts.benchmark.table import Table
from scripts.benchmark.workloads import Workloads

_HOST = "The host"
_PAGE_BYTES = 4096
_AGED_WORKLOADS = ("untar", "read-tree", "create", "write", "read")
_CHANGES_A_SYNC = 100


def measure(bench: Bench) -> Iterator[Table]:
    size_bytes = bench.scaled(4096 * MIB, MIB)

    def one_round(name: str) -> dict[str, float]:
        if name == _HOST:
            path = bench.new_folder() / "large"
            figures = _write_and_read(path, size_bytes, lambda: drop_from_cache(path))
            path.unlink()
            return figures
        with Fusefs(bench.new_folder()) as system:
            return _large_file(system, size_bytes, bench.scaled(20_000))

    table = Table(f"A file of {size_bytes // MIB:,} MiB")
    bench.interleave(table, ["fusefs", _HOST], one_round)
    table.add_ratio("fusefs over the host", "fusefs", _HOST)
    yield table
    yield _ageing(bench)


def _write_and_read(path: Path, size_bytes: int, make_cold: Callable[[], None]) -> dict[str, float]:
    figures: dict[str, float] = {}
    noise.at(0, 0)
    with timed(figures, "Write it, and fsync, s"):
        noise.write_file(path, size_bytes)
    make_cold()
    with timed(figures, "Read it, cold, s"):
        noise.verify_file(path, size_bytes)
    return figures


def _large_file(system: System, size_bytes: int, overwrite_count: int) -> dict[str, float]:
    path = system.root / "large"
    offsets = random.Random(0).sample(range(0, size_bytes, _PAGE_BYTES), overwrite_count)
    figures = _write_and_read(path, size_bytes, system.make_cold)
    system.make_cold()
    label = f"{overwrite_count:,} random 4 KiB overwrites, cold, and fsync, s"
    with timed(figures, label), path.open("r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), noise.at(offset + 1, _PAGE_BYTES), offset)
        os.fsync(file)
    system.make_cold()
    with timed(figures, "Read it again, cold, s"):
        _verify_overwritten(path, size_bytes, offsets)
    with timed(figures, "Delete it, and sync, s"):
        path.unlink()
        system.sync()
    system.unmount()
    return figures | {"Daemon's peak memory, MiB": system.peak_bytes / MIB}


def _verify_overwritten(path: Path, size_bytes: int, offsets: list[int]) -> None:
    overwritten = collections.defaultdict(list)
    for offset in offsets:
        overwritten[offset // MIB * MIB].append(offset % MIB)
    with path.open("rb", buffering=0) as file:
        for start in range(0, size_bytes, MIB):
            expected = bytearray(noise.at(start, MIB))
            for place in overwritten[start]:
                expected[place : place + _PAGE_BYTES] = noise.at(start + place + 1, _PAGE_BYTES)
            require(expected == file.read(MIB), f"{path} does not hold what was written")


def _ageing(bench: Bench) -> Table:
    announce("ageing")
    table = Table("Seconds")
    file_count, change_count = bench.scaled(2000), bench.scaled(40_000)
    with Fusefs(bench.new_folder()) as system:
        table.add("New image", Workloads(bench, system).measure(_AGED_WORKLOADS))
    with Fusefs(bench.new_folder()) as system:
        files = _churn(system, file_count, change_count)
        system.unmount()
        image = system.image.stat()
        system.mount()
        table.add("Aged image", Workloads(bench, system).measure(_AGED_WORKLOADS))
        for path, content in files.items():
            require(content == path.read_bytes(), f"{path} does not hold what was written")
        system.unmount()
        system.on_image("fsck")
    table.add_ratio("Aged over new", "Aged image", "New image")
    table.note = (
        f"Aged by {change_count:,} replacements, overwrites and truncations among {file_count:,} "
        f"files of 1 KiB to 1 MiB, with a sync every {_CHANGES_A_SYNC}. That left "
        f"{sum(map(len, files.values())) / MIB:,.0f} MiB of data in an image of "
        f"{image.st_size / MIB:,.0f} MiB, {image.st_blocks * 512 / MIB:,.0f} MiB without its holes."
    )
    return table


def _churn(system: System, file_count: int, change_count: int) -> dict[Path, bytearray]:
    """Change files at random, and return what each should now hold."""
    chance = random.Random(0)
    (system.root / "churn").mkdir()
    files: dict[Path, bytearray] = {}
    for count in range(change_count):
        path = system.root / "churn" / str(chance.randrange(file_count))
        data = noise.at(chance.getrandbits(32), int(1024 * 2 ** chance.uniform(0, 10)))
        kind = chance.choices(("replace", "overwrite", "truncate"), (5, 4, 1))[0]
        if kind == "replace" or not files.get(path):
            path.unlink(missing_ok=True)
            path.write_bytes(data)
            files[path] = bytearray(data)
        elif kind == "overwrite":
            offset, data = chance.randrange(len(files[path])), data[: len(data) // 8]
            with path.open("r+b", buffering=0) as file:
                os.pwrite(file.fileno(), data, offset)
            files[path][offset : offset + len(data)] = data
        else:
            del files[path][chance.randrange(len(files[path])) :]
            os.truncate(path, len(files[path]))
        if count % _CHANGES_A_SYNC == 0:
            system.sync()
    return files
