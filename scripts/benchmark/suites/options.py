"""What compression, deduplication and encryption cost in time and save in space."""

from collections.abc import Iterator

from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.processes import MIB, run
from scripts.benchmark.suites.speed import one_round
from scripts.benchmark.systems.fusefs import Fusefs
from scripts.benchmark.systems.peers import Gocryptfs
from scripts.benchmark.table import Table

_VARIANTS = {
    "default": (),
    "`--compress none`": ("--compress", "none"),
    "`--dedup`": ("--dedup",),
    "`--encrypt`": ("--encrypt",),
}
_WORKLOADS = ("untar", "read-tree", "write", "read", "sqlite")


def measure(bench: Bench) -> Iterator[Table]:
    def time_variant(name: str) -> dict[str, float]:
        folder = bench.new_folder()
        system = Fusefs(folder, *_VARIANTS[name]) if name in _VARIANTS else Gocryptfs(folder)
        return one_round(bench, system, bench.only or _WORKLOADS)

    yield bench.interleave(Table("Seconds"), [*_VARIANTS, "gocryptfs"], time_variant)
    yield _sizes(bench)


def _sizes(bench: Bench) -> Table:
    source = bench.source
    table = Table("Whole image file, after `compact`", source.describe())
    for name, options in _VARIANTS.items():
        announce(f"sizes: {name}")
        with Fusefs(bench.new_folder(), *options) as system:
            source.unpack(system.root / "one")
            one = _compacted_bytes(system)
            run("cp", "-a", system.root / "one", system.root / "two")
            two = _compacted_bytes(system)
            source.verify(system.root / "one")
            source.verify(system.root / "two")
        figures = {
            "The standard library, MiB": one / MIB,
            "As a multiple of its tar.gz": one / source.gzipped_bytes,
            "With a second copy by `cp -a`, MiB": two / MIB,
            "As a multiple of one copy": two / one,
        }
        table.add(name, figures)
    return table


def _compacted_bytes(system: Fusefs) -> int:
    system.unmount()
    system.on_image("compact")
    size_bytes = system.image.stat().st_size
    system.mount()
    return size_bytes
