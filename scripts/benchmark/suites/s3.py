"""An image on a local Ceph gateway beside `rclone mount`, at no delay and at 20 ms."""

import os
import uuid
from collections.abc import Callable, Iterator
from unittest.mock import patch

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, timed
from scripts.benchmark.source_tree import SourceTree
from scripts.benchmark.systems.buckets import FusefsInBucket, InBucket, Rclone
from scripts.benchmark.table import Table
from tests.storage.pages.backends.s3.ceph import Ceph
from tests.storage.pages.backends.s3.gateway import aws_environment, inherited_settings
from tests.storage.pages.backends.s3.proxy import Proxy

_DELAYS_MS = (0, 20)
_SYSTEMS = {"fusefs": FusefsInBucket, "rclone": Rclone}
# rclone makes several requests a file, so the whole tree would keep it busy for many minutes.
_SAMPLE_FRACTION = 1 / 16


def measure(bench: Bench) -> Iterator[Table]:
    require(not Ceph.missing_programs(), "Ceph is not installed: run this as `scripts/bench s3`")
    noise.at(0, 0)  # Made now, so that the first system does not pay for it.
    sample = SourceTree(bench.new_folder(), bench.scale * _SAMPLE_FRACTION)
    columns = {f"{name}, {delay} ms": (name, delay) for delay in _DELAYS_MS for name in _SYSTEMS}
    requests = Table("Requests")

    def measure_column(column: str) -> dict[str, float]:
        name, delay_ms = columns[column]
        trees = {f"a sample of {sample.entry_count:,} entries": sample}
        if name == "fusefs":
            trees["Python's standard library"] = bench.source
        # A gateway each, since it keeps in memory what was deleted.
        with Ceph() as gateway, Proxy(gateway.port, delay_ms / 1000) as proxy:
            bucket_name = uuid.uuid4().hex
            gateway.client().create_bucket(Bucket=bucket_name)
            with patch.dict(os.environ):
                for setting in inherited_settings():
                    del os.environ[setting]
                os.environ.update(aws_environment(proxy.port))
                with _SYSTEMS[name](bench.new_folder(), bucket_name) as system:
                    meter = _Meter(system, proxy)
                    meter.large_file(bench.scaled(128 * MIB, MIB))
                    for label, tree in trees.items():
                        meter.tree(label, tree)
                    system.unmount()
        requests.add(column, meter.requests)
        return meter.seconds

    seconds = bench.interleave(Table("Seconds"), list(columns), measure_column)
    seconds.note = "The delay is added to each request. The gateway shares this machine's cores."
    yield seconds
    yield requests


class _Meter:
    def __init__(self, system: InBucket, proxy: Proxy) -> None:
        self._system, self._proxy = system, proxy
        self.seconds: dict[str, float] = {}
        self.requests: dict[str, float] = {}

    def large_file(self, size_bytes: int) -> None:
        path, size = self._system.root / "large", f"{size_bytes // MIB} MiB"
        self._record(f"Write {size}, and fsync", lambda: noise.write_file(path, size_bytes))
        self._system.unmount()
        self._record("Mount", self._system.mount)
        self._record(f"Read {size}, cold", lambda: noise.verify_file(path, size_bytes))

    def tree(self, label: str, tree: SourceTree) -> None:
        folder = self._system.root / uuid.uuid4().hex
        self._record(f"Untar {label}, and sync", lambda: tree.unpack(folder))
        self._system.make_cold()
        self._record(f"Read {label}, cold", lambda: tree.verify(folder))

    def _record(self, label: str, work: Callable[[], None]) -> None:
        self._proxy.requests.clear()
        with timed(self.seconds, label):
            work()
            self._system.sync()
        self.requests[label] = len(self._proxy.requests)
