"""What a reader costs a file's writer, how soon a waiter takes over, and reading from nginx."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import fusefs
from scripts.benchmark import noise
from scripts.benchmark.bench import Bench
from scripts.benchmark.distance import Distance
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, timed
from scripts.benchmark.systems.system import remove
from scripts.benchmark.table import Table

_DELAY_SECONDS = 0.03
_WAITERS = 16
_ALONE, _BESIDE = "Alone", "Beside a reader"


def measure(bench: Bench) -> Iterator[Table]:
    table = Table("A writer that replaces a file of 1 MiB and syncs, again and again")
    bench.interleave(table, [_ALONE, _BESIDE], lambda way: _churn(bench, way == _BESIDE))
    table.add_ratio("Ratio", _BESIDE, _ALONE)
    yield table
    table = Table(f"Milliseconds a writer, for {_WAITERS} that each store one small file")
    yield bench.interleave(table, ["One after another", "Queued"], lambda way: _turns(bench, way))
    yield _from_the_web(bench)


def _churn(bench: Bench, has_reader: bool) -> dict[str, float]:
    image, figures = bench.new_folder() / "image", dict[str, float]()
    with fusefs.open(image, create=True) as writer, ExitStack() as readers:
        (writer.root / "file").write_bytes(noise.at(0, MIB))
        writer.sync()
        if has_reader:
            readers.enter_context(fusefs.open(image, readonly=True))
        with timed(figures, "Seconds"):
            for number in range(bench.scaled(500)):
                (writer.root / "file").write_bytes(noise.at(number * MIB, MIB))
                writer.sync()
        figures["The image's MiB"] = image.stat().st_size / MIB
    remove(image.parent)
    return figures


def _turns(bench: Bench, way: str) -> dict[str, float]:
    image = bench.new_folder() / "image"
    fusefs.open(image, create=True).close()

    def store(number: int) -> None:
        with fusefs.open(image, wait=600) as writer:
            (writer.root / str(number)).write_bytes(b"result")

    started = time.perf_counter()
    with ThreadPoolExecutor(_WAITERS if way == "Queued" else 1) as pool:
        list(pool.map(store, range(_WAITERS)))
    return {"A file": (time.perf_counter() - started) * 1000 / _WAITERS}


def _from_the_web(bench: Bench) -> Table:
    from tests.storage.pages.backends.web.nginx import Nginx

    table = Table("Seconds, by the library, from nginx 30 ms away")
    large_bytes = bench.scaled(256 * MIB, MIB)
    with Nginx(bench.new_folder()) as server, patch.dict(os.environ, no_proxy="127.0.0.1"):
        with fusefs.open(server.files / "image", create=True) as volume:
            (volume.root / "small").write_bytes(b"small")
            with (volume.root / "large").open("wb") as file:
                for offset in range(0, large_bytes, MIB):
                    file.write(noise.at(offset, MIB))
        with Distance(server.ports["plain"], _DELAY_SECONDS) as distance:
            url = f"http://127.0.0.1:{distance.port}/image"
            for _ in range(bench.rounds):
                cache = bench.new_folder()
                for column in ("Empty `cache_dir`", "Warm `cache_dir`"):
                    table.add(column, _read(url, cache, large_bytes))
                remove(cache)
    return table


def _read(url: str, cache: Path, large_bytes: int) -> dict[str, float]:
    figures: dict[str, float] = {}
    with ExitStack() as stack:
        with timed(figures, "Opening, and a small file"):
            root = stack.enter_context(fusefs.open(url, readonly=True, cache_dir=cache)).root
            require((root / "small").read_bytes() == b"small", "the small file is wrong")
        with (
            timed(figures, f"A file of {large_bytes // MIB} MiB"),
            (root / "large").open("rb") as file,
        ):
            for offset in range(0, large_bytes, MIB):
                noise.verify(url, file.read(MIB), offset, MIB)
    return figures
