"""What programs that sync cost each other, and their neighbours, where a sync takes 100 ms."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.probe import Probe
from scripts.benchmark.processes import Argument, run, timed
from scripts.benchmark.systems.fusefs import Fusefs
from scripts.benchmark.table import Table

_SYNC_SECONDS = 0.1
_STALL_SECONDS = 0.02
_PROGRAM_COUNT = 8
_WRITE_BYTES = 4096
# The daemon is started with this in front of the C library.
_SHIM = f"""
#include <sys/syscall.h>
#include <unistd.h>

static int slowly(long call, int file) {{
    usleep({round(_SYNC_SECONDS * 1e6)});
    return syscall(call, file);
}}
int fsync(int file) {{ return slowly(SYS_fsync, file); }}
int fdatasync(int file) {{ return slowly(SYS_fdatasync, file); }}
"""


class _OnSlowHost(Fusefs):
    def daemon_command(self) -> list[Argument]:
        shim = self.folder / "slow_sync.so"
        run("gcc", "-shared", "-fPIC", "-o", shim, "-x", "c", "-", stdin=_SHIM.encode())
        return ["env", f"LD_PRELOAD={shim}", *super().daemon_command()]


def measure(bench: Bench) -> Iterator[Table]:
    count = bench.scaled(50)
    waits, times = Table("A cached request, % of the time"), Table("Programs that sync")
    waits.note = "A probe reads an xattr once a millisecond. Alone, it shows the round trip's cost."
    times.note = f"Each appends 4 KiB to its own file and syncs, {count} times."
    append = partial(_append, count=count)
    for _ in range(bench.rounds):
        with _OnSlowHost(bench.new_folder()) as system:
            paths = [system.root / str(number) for number in range(_PROGRAM_COUNT + 1)]
            probe, seconds = Probe(system.root / "probe"), dict[str, float]()
            waits.add("Alone", _waiting(probe, lambda: time.sleep(count * _SYNC_SECONDS / 2)))
            with timed(seconds, "One"):
                waits.add("Beside a program that syncs", _waiting(probe, partial(append, paths[0])))
            require(seconds["One"] >= count * _SYNC_SECONDS, "an fsync did not wait for the host")
            with ThreadPoolExecutor(_PROGRAM_COUNT) as pool, timed(seconds, "Eight"):
                list(pool.map(append, paths[1:]))
            system.unmount()
            system.on_image("fsck")
        for column, figure in seconds.items():
            times.add(column, {"Seconds": figure})
    times.add_ratio("Eight against one", "Eight", "One")
    yield from (waits, times)


def _waiting(probe: Probe, activity: Callable[[], object]) -> dict[str, float]:
    start = time.perf_counter()
    waits = probe.during(activity)
    percent = 100 / (time.perf_counter() - start)
    return {
        "Waiting": percent * sum(waits),
        "In waits of over 20 ms": percent * sum(wait for wait in waits if wait > _STALL_SECONDS),
    }


def _append(path: Path, count: int) -> None:
    with path.open("wb", buffering=0) as file:
        for _ in range(count):
            file.write(os.urandom(_WRITE_BYTES))
            os.fsync(file)
