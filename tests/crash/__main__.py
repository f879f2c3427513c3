"""The long power-cut run, which scripts/powercut starts."""

import argparse
import itertools
import os
import random
import sys
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

from fusefs import compiled

# Enough that a run of the default length reaches every short sequence.
_SHORT_PER_ROUND = 96
# What each kind of workload is for.
_KINDS = {
    "long": "long workloads",
    "aside": "commits in flight",
    "history": "upgrade, restore, prune and mend",
    "merge": "merges and bases",
    "purge": "purge",
    "sync": "import --sync",
    "fork": "a fork: push, pull and fill",
    "origin": "its origin: attach, push, detach",
    "lazy": "lazy trees",
    "short": "short sequences",
}


def main():
    arguments = _parse()
    compiled.prefer()
    from tests.crash import workloads

    if reason := compiled.why_not_used():
        print(f"this runs without the machine code, and more slowly: {reason}", file=sys.stderr)
    if arguments.replay:
        names, wanted_cuts = iter([arguments.replay]), sys.maxsize
    else:
        print(f"seed {arguments.seed}", flush=True)
        names, wanted_cuts = _schedule(arguments.seed, workloads.short_names), arguments.cuts
    started, counts, by_kind = time.monotonic(), Counter(), defaultdict(Counter)
    with ProcessPoolExecutor(arguments.jobs, initializer=compiled.prefer) as pool:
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
                counts += future.result()
                by_kind[name.partition(":")[0]] += future.result() + Counter(["workloads"])
            if sys.stderr.isatty():
                print(f"{counts['cuts']:,} cuts", end="\r", file=sys.stderr)
    print(f"{counts['cuts']:,} cuts, no failure, in {time.monotonic() - started:.0f} s")
    _print_counts(counts, by_kind)
    return 0


def _print_counts(counts, by_kind):
    print(f"{'':34}{'workloads':>10}{'cuts':>11}{'in recovery':>13}{'examined':>11}")
    for kind, title in _KINDS.items():
        if row := by_kind.get(kind):
            print(
                f"{title:34}{row['workloads']:10,}{row['cuts']:11,}"
                f"{row['during recovery']:13,}{row['examined']:11,}"
            )
    print(
        f"{counts['during recovery']:,} cuts came during or after a recovery, and "
        f"{counts['page sums']:,} left page sums.\n"
        f"{counts['examined']:,} images were examined. Each of the others equalled one of those in "
        "every page that fsck, recovery and reading had touched.\n"
        f"{counts['repeats']:,} more were the same as an earlier image of their workload, and are "
        "not counted."
    )


def _schedule(seed, short_names):
    """One of each kind in turn without end, with the short sequences spread among the first."""
    short = iter(short_names(seed))
    for index in itertools.count():
        yield from (f"{kind}:{seed}:{index}" for kind in _KINDS if kind != "short")
        yield from itertools.islice(short, _SHORT_PER_ROUND)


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
