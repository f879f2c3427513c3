"""Ten everyday workloads beside fuse2fs, ntfs-3g and zfs-fuse (the default)."""

import statistics
from collections.abc import Iterator, Sequence

from scripts.benchmark import chart
from scripts.benchmark.bench import Bench
from scripts.benchmark.processes import MIB
from scripts.benchmark.systems.peers import SYSTEMS, runnable
from scripts.benchmark.systems.system import System
from scripts.benchmark.table import Table
from scripts.benchmark.workloads import NAMES, Workloads

USUAL_SYSTEMS = ("fusefs", "fuse2fs", "ntfs-3g", "zfs-fuse")
_LEAD, _MEAN = "vs fastest peer", "Geometric mean"
CPU = "Daemon's CPU time, whole round"
MEMORY = "Daemon's peak memory, MiB"


def measure(bench: Bench) -> Iterator[Table]:
    systems = bench.systems or runnable(USUAL_SYSTEMS)
    runs = [_one_run(bench, systems) for _ in range(bench.runs)]
    is_compared = _MEAN in runs[0].samples
    if is_compared:
        runs.sort(key=lambda run: run.medians(_MEAN)[_LEAD])
    table = runs[(len(runs) - 1) // 2]
    if bench.chart:
        times = {
            row: {name: cells[name] for name in systems}
            for row, cells in table.samples.items()
            if row not in (_MEAN, CPU, MEMORY)
        }
        bench.chart.write_text(chart.draw(Table(table.title, "", times)), encoding="utf-8")
    if is_compared and len(runs) > 1:
        _add_spread(table, runs)
    if not bench.systems and (absent := [name for name in USUAL_SYSTEMS if name not in systems]):
        table.note += f" Left out, since they need root: {', '.join(absent)}."
    yield table


def _one_run(bench: Bench, systems: Sequence[str]) -> Table:
    table = bench.interleave(
        Table("Seconds"),
        systems,
        lambda name: one_round(bench, SYSTEMS[name](bench.new_folder()), bench.only or NAMES),
    )
    costs = {row: table.samples.pop(row) for row in (CPU, MEMORY)}
    add_speed_ratios(table)
    table.samples |= costs
    return table


def _add_spread(table: Table, runs: list[Table]) -> None:
    rows = [row for row, cells in table.samples.items() if _LEAD in cells]
    leads = {row: [run.medians(row)[_LEAD] for run in runs] for row in rows}
    table.add("lowest", {row: min(each) for row, each in leads.items()})
    table.add("highest", {row: max(each) for row, each in leads.items()})
    table.note += (
        f" This is the run with the median mean of {len(runs)}. The last two columns give the "
        f'spread of "{_LEAD}" over all of them.'
    )


def one_round(bench: Bench, system: System, names: Sequence[str]) -> dict[str, float]:
    with system:
        seconds = Workloads(bench, system).measure(names)
        system.unmount()
    return seconds | {CPU: system.cpu_seconds, MEMORY: system.peak_bytes / MIB}


def add_speed_ratios(table: Table) -> None:
    """Add fusefs's speed as a multiple of its peers', by row and as a geometric mean."""
    peers = [column for column in table.columns if column != "fusefs"]
    if not peers or "fusefs" not in table.columns:
        return
    rivals = {_LEAD: peers}
    if "fuse2fs" in peers:
        rivals["vs fuse2fs"] = ["fuse2fs"]
    rows = {row: table.medians(row) for row in table.samples}
    for column, names in rivals.items():
        ratios = {
            row: min(seconds[name] for name in names) / seconds["fusefs"]
            for row, seconds in rows.items()
        }
        table.add(column, ratios | {_MEAN: statistics.geometric_mean(ratios.values())})
    table.note = "The \"vs\" columns divide the peer's time by fusefs's: above 1, fusefs is faster."
