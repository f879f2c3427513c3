"""The long power-cut run, which scripts/powercut starts."""

import argparse
import itertools
import os
import random
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

from tests.crash import workloads

# Enough that a run of the default length reaches every short sequence.
_SHORT_PER_LONG = 64


def main():
    arguments = _parse()
    if arguments.replay:
        names, wanted_cuts = iter([arguments.replay]), sys.maxsize
    else:
        print(f"seed {arguments.seed}", flush=True)
        names, wanted_cuts = _schedule(arguments.seed), arguments.cuts
    started, counts = time.monotonic(), Counter()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        running = {}
        while True:
            if counts["cuts"] < wanted_cuts:
                for name in itertools.islice(names, arguments.jobs - len(running)):
                    running[pool.submit(workloads.run, name)] = name
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name = running.pop(future)
                if error := future.exception():
                    traceback.print_exception(error)
                    print(f"FAILED. To replay it: scripts/powercut --replay {name}")
                    return 1
                counts += future.result() + Counter([name.partition(":")[0]])
            if sys.stderr.isatty():
                print(f"{counts['cuts']:,} cuts", end="\r", file=sys.stderr)
    print(
        f"{counts['cuts']:,} cuts, no failure, in {time.monotonic() - started:.0f} s: "
        f"{counts['short']:,} of {len(workloads.short_names(0)):,} short sequences, "
        f"{counts['long']:,} long workloads, {counts['history']:,} of history, "
        f"{counts['purge']:,} purges, {counts['aside']:,} beside commits in flight, "
        f"{counts['cuts_after_a_cut']:,} of the cuts during or after a recovery"
    )
    return 0


def _schedule(seed):
    """Long workloads without end, with the short sequences spread among the first."""
    short = iter(workloads.short_names(seed))
    for index in itertools.count():
        yield workloads.long_name(seed, index)
        yield workloads.aside_name(seed, index)
        if index % 3 == 0:
            yield workloads.history_name(seed, index // 3)
            yield workloads.purge_name(seed, index // 3)
        yield from itertools.islice(short, _SHORT_PER_LONG)


def _parse():
    parser = argparse.ArgumentParser(
        prog="scripts/powercut",
        description="Cut the power at every I/O of seeded workloads, and judge each image.",
    )
    add = parser.add_argument
    add("--cuts", type=_positive, default=100_000, metavar="N", help="at least (%(default)s)")
    add("--seed", type=int, default=random.randrange(10**6), metavar="S", help="(random)")
    add("--jobs", type=_positive, default=os.cpu_count() or 1, metavar="J", help="(%(default)s)")
    add("--replay", metavar="WORKLOAD", help="run only the workload that a failure named")
    return parser.parse_args()


def _positive(text):
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError("give a whole number above 0")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
