"""diff and clone of one folder of 50,000 entries, and of 500,000."""

from collections.abc import Iterator

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.errors import require
from scripts.benchmark.processes import MIB, peak_bytes, run_for_peak_bytes, timed
from scripts.benchmark.systems.fusefs import PROGRAM, Fusefs, fusefs
from scripts.benchmark.table import Table

_FILE_BYTES = 20


def measure(bench: Bench) -> Iterator[Table]:
    table = Table("Entries in the folder")
    counts = bench.scaled(50_000), bench.scaled(500_000)
    for count in counts:
        announce(f"{count:,} entries")
        with Fusefs(bench.new_folder()) as system:
            fusefs("snapshot", "create", system.root, "empty")
            noise.write_small_files(system.root / "folder", range(count), _FILE_BYTES)
            fusefs("snapshot", "create", system.root, "full")
            for _ in range(bench.rounds):
                table.add(f"{count:,}", _one_round(system, count))
            system.unmount()
            system.on_image("fsck")
    table.add_ratio("Larger over smaller", f"{counts[1]:,}", f"{counts[0]:,}")
    yield table


def _one_round(system: Fusefs, count: int) -> dict[str, float]:
    figures: dict[str, float] = {}
    system.make_cold()
    with timed(figures, "`diff`, s"):
        client_bytes = run_for_peak_bytes(PROGRAM, "diff", system.root, "empty", "full")
    figures["`diff`, command's peak memory, MiB"] = client_bytes / MIB
    figures["`diff`, daemon's peak memory, MiB"] = peak_bytes(system.pid) / MIB
    system.make_cold()
    with timed(figures, "`clone`, s"):
        fusefs("clone", system.root / "folder", system.root / "copy")
    figures["`clone`, daemon's peak memory, MiB"] = peak_bytes(system.pid) / MIB
    added = fusefs("diff", system.root, "full").count(b"\n")
    require(added == count + 1, f"diff lists {added:,} changes for a clone of {count:,} files")
    noise.verify_small_files(system.root / "copy", range(0, count, 997), _FILE_BYTES)
    system.unmount()
    system.on_image("rollback", "full")
    system.mount()
    return figures
