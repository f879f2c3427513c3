"""Many readers of an image in a SeaweedFS bucket that is 30 ms away, beside `rclone mount`."""

import contextlib
import ctypes
import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.distance import Distance
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, run, timed
from scripts.benchmark.source_tree import SourceTree
from scripts.benchmark.systems.buckets import FusefsReader, InBucket, Rclone, rclone_settings
from scripts.benchmark.systems.fusefs import fusefs
from scripts.benchmark.systems.system import remove
from scripts.benchmark.table import Table
from tests.storage.pages.backends.s3.gateway import aws_environment, inherited_settings
from tests.storage.pages.backends.s3.seaweed import Seaweed

_DELAY_SECONDS = 0.03
_FILE_BYTES, _FILES_PER_FOLDER = 100_000, 100
# rclone makes a request or two a file, so the whole tree would keep it busy for minutes.
_SAMPLE_FRACTION = 1 / 16
_RCLONE_FLAGS = {
    "rclone": (),
    "rclone, tuned": ("--no-modtime", "--vfs-read-chunk-streams=16", "--vfs-read-chunk-size=4M"),
}
_AT_FDCWD, _AT_STATX_FORCE_SYNC, _STATX_BASIC_STATS, _STATX_BYTES = -100, 0x2000, 0x7FF, 256

_ONE, _SIXTEEN = "Random files, one reader", "Random files, sixteen readers"
_COLD, _WARM = "Random files, one reader, empty `cache_dir`", "The same in a second mount"
_LARGE, _SAMPLE, _TREE = "The large file", "The sample, in order", "The whole tree, in order"


class _Data:
    """What both buckets hold."""

    def __init__(self, bench: Bench) -> None:
        self.file_count = bench.scaled(10_000, _FILES_PER_FOLDER)
        self.chosen = random.Random(0).sample(range(self.file_count), bench.scaled(240, 16))
        self.large_bytes = bench.scaled(256 * MIB, MIB)
        self.sample = SourceTree(bench.new_folder(), bench.scale * _SAMPLE_FRACTION)
        self.tree = bench.source

    def upload(self, folder: Path) -> None:
        files = folder / "files"
        for first in range(0, self.file_count, _FILES_PER_FOLDER):
            numbers = range(first, first + _FILES_PER_FOLDER)
            noise.write_small_files(_folder_of(files, first), numbers, _FILE_BYTES)
        noise.write_file(files / "large", self.large_bytes)
        self.sample.unpack(files / "sample")
        run("rclone", "copy", "--transfers=16", files, "store:files", *rclone_settings(folder))
        self.tree.unpack(files / "tree")
        fusefs("mkfs", "s3://image", "--from", files)
        remove(folder)

    def read_chosen(self, root: Path, reader_count: int) -> None:
        def read(number: int) -> None:
            noise.verify_small_files(_folder_of(root, number), [number], _FILE_BYTES)

        with ThreadPoolExecutor(reader_count) as pool:
            list(pool.map(read, self.chosen))


def measure(bench: Bench) -> Iterator[Table]:
    require(not Seaweed.missing_programs(), "weed is missing: run this as `scripts/bench readers`")
    data = _Data(bench)
    with Seaweed() as store, Distance(store.port, _DELAY_SECONDS) as distance:
        with _reaching(store.port):
            announce("uploading")
            for name in ("files", "image"):
                store.client().create_bucket(Bucket=name)
            data.upload(bench.new_folder())
        with _reaching(distance.port):
            meter = _Meter(bench, data, distance)
            seconds = bench.interleave(Table("Seconds"), ["fusefs", *_RCLONE_FLAGS], meter.column)
    seconds.note = (
        f"{len(data.chosen):,} of {data.file_count:,} files of 100 KB, a file of "
        f"{data.large_bytes // MIB} MiB, and {data.sample.entry_count:,} of the tree's "
        f"{data.tree.entry_count:,} entries. Each row has a new mount, which is not timed."
    )
    yield from (seconds, meter.requests, meter.fetched, _summary(seconds, meter.waits))


class _Meter:
    def __init__(self, bench: Bench, data: _Data, distance: Distance) -> None:
        self.requests, self.fetched = Table("Requests"), Table("MiB fetched")
        self.waits: list[list[float]] = []
        self._bench, self._data, self._distance = bench, data, distance

    def column(self, name: str) -> dict[str, float]:
        data, seconds = self._data, dict[str, float]()

        def record(label: str, work: Callable[[Path], None], *options: str) -> None:
            with self._mounted(name, *options) as system:
                count, size_bytes = self._distance.request_count, self._distance.reply_bytes
                with timed(seconds, label):
                    work(system.root)
                self.requests.add(name, {label: self._distance.request_count - count})
                self.fetched.add(name, {label: (self._distance.reply_bytes - size_bytes) / MIB})

        record(_ONE, lambda root: data.read_chosen(root, 1))
        record(_SIXTEEN, lambda root: data.read_chosen(root, 16))
        record(_LARGE, lambda root: noise.verify_file(root / "large", data.large_bytes))
        record(_SAMPLE, lambda root: data.sample.verify(root / "sample"))
        if name == "fusefs":
            record(_TREE, lambda root: data.tree.verify(root / "tree"))
            cache = self._bench.new_folder()
            for label in (_COLD, _WARM):
                record(label, lambda root: data.read_chosen(root, 1), "-o", f"cache_dir={cache}")
            remove(cache)
            with self._mounted(name) as system:
                self.waits.append(self._stat_beside_readers(system.root))
        return seconds

    def _mounted(self, name: str, *options: str) -> InBucket:
        if name == "fusefs":
            return FusefsReader(self._bench.new_folder(), "image", *options)
        return Rclone(self._bench.new_folder(), "files", "--read-only", *_RCLONE_FLAGS[name])

    def _stat_beside_readers(self, root: Path) -> list[float]:
        """Each call's milliseconds. A plain stat would be answered by the kernel alone."""
        statx, path = ctypes.CDLL(None).statx, os.fsencode(root / "large")
        status, waits = ctypes.create_string_buffer(_STATX_BYTES), list[float]()
        os.stat(path)
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(self._data.read_chosen, root, 16)
            while not (waits and reading.done()):
                start = time.perf_counter()
                failed = statx(_AT_FDCWD, path, _AT_STATX_FORCE_SYNC, _STATX_BASIC_STATS, status)
                waits.append((time.perf_counter() - start) * 1000)
                require(not failed, "statx failed")
                time.sleep(0.001)
            reading.result()
        return waits


def _summary(seconds: Table, waits: list[list[float]]) -> Table:
    def ratios(slow: tuple[str, str], quick: str) -> list[float]:
        pairs = seconds.samples[slow[0]][slow[1]], seconds.samples[quick]["fusefs"]
        return [above / below for above, below in zip(*pairs, strict=True)]

    rows = {
        "Sixteen readers against one, times as fast": ratios((_ONE, "fusefs"), _SIXTEEN),
        "A warm `cache_dir` against an empty one": ratios((_COLD, "fusefs"), _WARM),
        **{
            f"{row}, against {peer}": ratios((row, peer), row)
            for row in (_LARGE, _SAMPLE)
            for peer in _RCLONE_FLAGS
        },
        "`stat` beside sixteen readers, median, ms": list(map(statistics.median, waits)),
        "`stat` beside sixteen readers, worst, ms": list(map(max, waits)),
    }
    table = Table("Over the rounds")
    for column, pick in (("Median", statistics.median), ("Lowest", min), ("Highest", max)):
        table.add(column, {row: pick(figures) for row, figures in rows.items()})
    return table


def _folder_of(root: Path, number: int) -> Path:
    return root / "random" / str(number // _FILES_PER_FOLDER)


@contextlib.contextmanager
def _reaching(port: int) -> Iterator[None]:
    with patch.dict(os.environ):
        for setting in inherited_settings():
            del os.environ[setting]
        os.environ.update(aws_environment(port))
        yield
