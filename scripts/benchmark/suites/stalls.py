"""How long background work keeps other requests waiting, and what an idle mount costs."""

import time
from collections.abc import Callable, Iterator

import psutil

from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.probe import Probe, percentile
from scripts.benchmark.processes import MIB, cpu_seconds, run, timed, wait_until
from scripts.benchmark.systems.fusefs import Fusefs, fusefs
from scripts.benchmark.table import Table

_FILE_BYTES = 1000
_FOLDER_COUNT = 50
# Longer than the commit timer's period, so that the last checkpoint is past.
_SETTLING_SECONDS = 8


def measure(bench: Bench) -> Iterator[Table]:
    with Fusefs(bench.new_folder()) as system:
        yield _stalls(bench, system)
        yield _idle(bench, system)
        system.unmount()
        system.on_image("fsck")


def _stalls(bench: Bench, system: Fusefs) -> Table:
    root, per_folder, large_bytes = system.root, bench.scaled(1000), bench.scaled(512 * MIB, MIB)
    file_count = _FOLDER_COUNT * per_folder
    table = Table("Waits during")
    table.note = (
        f"A set is {file_count:,} files of 1,000 bytes and one of {large_bytes // MIB} MiB."
    )
    probe = Probe(root / "probe")

    def watch(label: str, activity: Callable[[], object]) -> None:
        announce(label)
        seconds: dict[str, float] = {}
        with timed(seconds, label):
            waits = probe.during(activity)
        table.add("Lasted, s", seconds)
        table.add("Median, ms", {label: percentile(waits, 0.5) * 1000})
        table.add("99.9th percentile, ms", {label: percentile(waits, 0.999) * 1000})
        table.add("Worst, ms", {label: max(waits) * 1000})

    def write_sets() -> None:
        for folder in (root / "a", root / "b"):
            for index in range(_FOLDER_COUNT):
                numbers = range(index * per_folder, (index + 1) * per_folder)
                noise.write_small_files(folder / str(index), numbers, _FILE_BYTES)
            noise.write_file(folder / "large", large_bytes)

    def until_freed(deletion: Callable[[], object]) -> None:
        set_bytes = large_bytes + file_count * _FILE_BYTES
        goal_bytes = system.used_bytes() - set_bytes * 0.98
        deletion()
        wait_until(lambda: system.used_bytes() <= goal_bytes, "free space", pause_seconds=0.05)

    watch("Nothing", lambda: time.sleep(max(0.2, 3 * bench.scale)))
    watch("Writing two sets, with checkpoints", write_sets)
    # Written last, so that compaction has to move it.
    noise.write_file(root / "kept", large_bytes)
    archive = bench.new_folder() / "set.tar"
    run("tar", "-cf", archive, "-C", root / "a", ".")
    watch("`clone` of a set", lambda: fusefs("clone", root / "a", root / "copy"))
    run("rm", "-r", root / "copy")
    watch("`import` of a set", lambda: fusefs("import", root, archive, "/copy"))
    archive.unlink()
    until_freed(lambda: run("rm", "-r", root / "copy"))
    watch("`scrub`", lambda: fusefs("scrub", root))
    watch(
        "Deleting a set, until it is freed",
        lambda: until_freed(lambda: run("rm", "-r", root / "a")),
    )
    fusefs("snapshot", "create", root, "old")
    run("rm", "-r", root / "b")
    system.sync()
    watch(
        "Deleting a set's snapshot, until it is freed",
        lambda: until_freed(lambda: fusefs("snapshot", "delete", root, "old")),
    )
    watch("`compact`", lambda: fusefs("compact", root))
    system.make_cold()
    noise.verify_file(root / "kept", large_bytes)
    return table


def _idle(bench: Bench, system: Fusefs) -> Table:
    announce("idle")
    seconds = bench.scaled(10)
    (system.root / "last change").write_text("for the commit timer")
    time.sleep(_SETTLING_SECONDS)
    daemon = psutil.Process(system.pid)
    cpu_before, written_before = cpu_seconds(system.pid), daemon.io_counters().write_chars
    time.sleep(seconds)
    figures = {
        "CPU time, ms": (cpu_seconds(system.pid) - cpu_before) * 1000,
        "Bytes written": daemon.io_counters().write_chars - written_before,
    }
    table = Table(f"An idle mount, over {seconds} s")
    table.add("fusefs", figures)
    return table
