"""The workloads that are cut. Each is a function of its name alone, so its name replays it."""

import functools
import itertools
import random
import stat
from collections import Counter
from pathlib import Path

from fusefs.fs.posix.holes import KEEP_SIZE, PUNCH_HOLE
from tests.crash import forks, lazy
from tests.crash.faulty_io import FaultyPageIO
from tests.crash.recording import Recording
from tests.model.determinism import deterministic
from tests.model.driver import ALL_OPTIONS, Data, Driver, attempt
from tests.model.generator import Generator, Scale

_START = [
    ("make", b"", b"folder", stat.S_IFDIR | 0o755),
    ("create", b"", b"folder/large"),
    ("write", b"", b"folder/large", 0, Data("noise", 70_000)),
    ("create", b"", b"file"),
    ("write", b"", b"file", 0, Data("text", 5000)),
    ("fork", b"", b"@old"),
    ("write", b"", b"file", 100, Data("noise", 3000)),
    ("reopen",),
]

SMALL_SET = {
    "create": ("create", b"", b"folder/new"),
    "write": ("write", b"", b"file", 4000, Data("noise", 140_000, 1)),
    "truncate": ("truncate", b"", b"folder/large", 1000),
    "rename": ("rename", b"", b"folder/large", b"file"),
    "unlink": ("unlink", b"", b"file"),
    "sync": ("sync",),
    "checkpoint": ("checkpoint",),
    "snapshot": ("fork", b"", b"@new"),
    "rollback": ("restore", b"@old"),
    "forget": ("delete_tree", b"@old"),
}

_SCALE = Scale(write_bytes=200_000, file_bytes=250_000, files=12, trees=3)
_WEIGHTS = {"sync": 14, "read": 0, "unlink": 9}
_PHASE_OPERATIONS = 20
_ASIDE_WEIGHTS = {"sync": 2, "checkpoint": 1, "read": 0, "unlink": 12, "maintain": 12}
_ASIDE_COMMITS = 16
_FORMAT_1_IMAGE = Path(__file__).parents[1] / "samples/format-1/snapshots.img"


def short_names(seed):
    """Every sequence of up to three operations of the small set."""
    sequences = (s for count in (1, 2, 3) for s in itertools.product(SMALL_SET, repeat=count))
    return [f"short:{seed}:{'+'.join(sequence)}" for sequence in sequences]


def run(name):
    """Record a workload and cut it everywhere. Returns the counts of cuts."""
    rng = random.Random(name)
    with deterministic(name), forks.serving_an_origin() as served:
        recording, first_step = record(name, rng, served)
        return recording.cut_everywhere(rng, first_step)


def record(name, rng, served=None):
    """The recording, and the first of its steps that no other workload covers.

    A name is a kind, a seed and a detail: a short sequence, or else a number.
    """
    kind, seed, detail = name.split(":")
    if kind == "short":
        return _record_short(seed, detail)
    number = int(seed) + int(detail)
    options = ALL_OPTIONS[number % len(ALL_OPTIONS)]
    if kind == "history":
        return _record_history(number, rng)
    if kind == "purge":
        return _record_purge(options, rng)
    if kind == "lazy":
        return lazy.record(starting_image(options), rng), 0
    if kind in ("origin", "fork"):
        return forks.record(starting_image(options), options, served, rng)[kind == "fork"], 0
    recorders = {"long": _record_long, "aside": _record_aside}
    recorders |= {"merge": _record_merge, "sync": _record_sync}
    return recorders[kind](options, rng), 0


def _record_short(seed, detail):
    sequence = [SMALL_SET[word] for word in detail.split("+")]
    # A sequence's options follow its first operation, so that its prefixes are cut with the same.
    options = ALL_OPTIONS[(int(seed) + list(SMALL_SET.values()).index(sequence[0])) % 8]
    recording = Recording(starting_image(options))
    for operation in (*sequence, ("sync",) if len(sequence) == 3 else ("reopen",)):
        recording.apply(operation)
    return recording, len(sequence)


@functools.cache
def starting_image(options):
    with deterministic(0):
        io = FaultyPageIO(record=False)
        driver = Driver(options.create(io))
        assert not any(attempt(driver, operation) for operation in _START)
        driver.volume.close()
    return bytes(io.data)


def _record_long(options, rng):
    recording = Recording(starting_image(options))
    generator = Generator(rng, recording.driver, _SCALE, _WEIGHTS)
    crossed = Counter()
    for phase in _phases(options, rng):
        for _ in range(_PHASE_OPERATIONS):
            recording.apply(generator.operation())
        recording.apply(("flush",))
        store = recording.driver.volume.store
        done = [operation[0] for operation in phase if recording.apply(operation)]
        crossed += _crossings(store) + Counter(done)
    sizes = [event.page for event in recording.io.events if event.kind == "resize"]
    crossed.update("growth" if b > a else "shrinking" for a, b in itertools.pairwise(sizes))
    wanted = {"checkpoints", "records", "moves", "freed", "growth", "shrinking", "larger journal"}
    wanted |= {"compact", "resize", "fork", "restore", "transaction", "import_tar", "receive"}
    wanted |= {"publish", "copy_range", "fallocate", "whiteout", "set", "rewrite", "sync_tar"}
    assert wanted <= crossed.keys(), f"the workload missed {wanted - crossed.keys()}"
    return recording


def _record_aside(options, rng):
    """Random operations go on while commits are in flight, and some of them take one over."""
    recording = Recording(starting_image(options))
    driver, crossed = recording.driver, Counter()
    generator = Generator(rng, driver, _SCALE, _ASIDE_WEIGHTS)
    for _ in range(_ASIDE_COMMITS):
        for _ in range(rng.randrange(1, 4)):
            recording.apply(generator.operation())
        recording.apply(("seal", rng.choice(("record", "record", "checkpoint"))))
        while driver.commit:
            before = len(recording.io.events)
            for _ in range(rng.randrange(5)):
                recording.apply(rng.choice((generator.operation(),) * 9 + (("end_sync",),)))
            recording.apply(rng.choice((("flush",), ("scatter",), ("end_sync",))))
            crossed.update(event.kind for event in recording.io.events[before:])
            recording.apply(("resume",))
    recording.apply(("reopen",))
    assert crossed["write"], "the workload wrote nothing beside a commit"
    return recording


def _record_history(number, rng):
    """Every other one starts from the oldest format, and upgrades it on the way."""
    if number % 2:
        recording = Recording(_FORMAT_1_IMAGE.read_bytes())
        recording.apply(("resize", None))
    else:
        recording = Recording(starting_image(ALL_OPTIONS[number // 2 % len(ALL_OPTIONS)]))
    paths = [b"many/%d" % number for number in range(140)]

    def edit(count):
        return [
            ("write", b"", path, rng.randrange(2000), Data("noise", rng.randrange(1, 40_000), 1))
            for path in rng.sample(paths[70:], count)
        ]

    creations = [("create", b"", path) for path in paths]
    filling = ("transaction", [("make", b"", b"many", stat.S_IFDIR | 0o755), *creations], True)
    deleting = ("transaction", [("unlink", b"", path) for path in paths[:70]], True)
    for operation in (
        *(filling, *edit(2), ("set", {"auto_snapshot": "5m"}), ("auto_snapshot", b"one")),
        *(*edit(2), ("auto_snapshot", b"two"), deleting, ("auto_snapshot", b"three"), *edit(1)),
        ("mend_from_copy",),
        *(("restore_paths", b"one", b"many"), ("prune", "last:1"), ("maintain", 2)),
        *(("clone_slowly", b"many", b"cloned"), ("maintain",), ("reopen",)),
    ):
        assert recording.apply(operation), operation
    return recording, 0


def _record_purge(options, rng):
    """A folder goes from snapshots, a branch and its base. Its files lie among some that stay."""
    recording = Recording(starting_image(options))
    for number in range(3):
        for path in (b"folder/%d" % number, b"stays%d" % number):
            data = Data("noise", rng.randrange(1, 9000), rng.randrange(1 << 30))
            recording.apply(("create", b"", path))
            recording.apply(("write", b"", path, 0, data))
        recording.apply(("fork", b"", b"@%d" % number))
    recording.apply(("link", b"", b"folder/0", b"link"))
    recording.apply(("fork", b"", b"branch"))
    first_step = len(recording.steps)
    for operation in (("purge_paths", b"folder", b"stays1"), ("reopen",)):
        assert recording.apply(operation), operation
    return recording, first_step


def _record_merge(options, rng):
    """Merges and updates move a branch's base, and a rollback moves it back."""
    recording = Recording(starting_image(options))

    def line(tree, number):
        return "write", tree, b"text", 15 * number, b"%014d" % rng.randrange(10**14)

    def add(tree, path):
        data = Data("noise", rng.randrange(1, 150_000), rng.randrange(1 << 30))
        return ("create", tree, path), ("write", tree, path, 0, data)

    for operation in (
        *(("create", b"", b"text"), ("write", b"", b"text", 0, Data("text", 15 * 20))),
        *(("fork", b"", b"b"), line(b"", 1), *add(b"", b"folder/ours"), line(b"b", 9)),
        *(("rename", b"b", b"folder", b"moved"), *add(b"b", b"theirs"), ("unlink", b"b", b"file")),
        *(("fork", b"", b"@early"), ("merge", b"b", None), line(b"", 5), ("merge", None, b"b")),
        *(("restore", b"@early"), line(b"b", 15), ("merge", b"b", None, "theirs")),
        *(line(b"", 18), line(b"b", 18), *add(b"", b"both"), *add(b"b", b"both")),
        *(("merge", None, b"b"), ("delete_tree", b"b"), ("maintain",), ("reopen",)),
    ):
        assert recording.apply(operation), operation
        if operation[0] == "merge":
            before, after = (step.state.trees for step in recording.steps[-2:])
            assert len(after) > len(before), f"{operation} replaced nothing"
    return recording


def _record_sync(options, rng):
    """Each round of `import --sync --delete` keeps, changes, adds and drops some files."""
    recording, files = Recording(starting_image(options)), {}
    for _ in range(4):
        files = {path: data for path, data in files.items() if rng.randrange(4)}
        for _ in range(4):
            data = Data("noise", rng.randrange(1, 100_000), rng.randrange(3))
            files[f"{rng.choice('ab')}/{rng.randrange(4)}"] = data
        assert recording.apply(("sync_tar", b"/synced", dict(files)))
        recording.apply(rng.choice((("maintain",), ("checkpoint",), ("flush",))))
    recording.apply(("reopen",))
    return recording


def _crossings(store):
    layers = store.statistics()
    return +Counter(
        {
            "checkpoints": layers["file_block"]["checkpoints"],
            "moves": layers["file_block"]["moves"],
            "freed": layers["page_recycler"]["freed"],
            "records": layers["journal"]["records"],
            "larger journal": store.layers.manager.journal.page_count > 29,
        }
    )


def _phases(options, rng):
    """What every long workload does between its random operations, in a random order."""

    def fill(name, size):
        data = Data("noise", size, rng.randrange(1 << 30))
        return [("create", b"", name), ("write", b"", name, 0, data)]

    phases = [
        # The image grows, and a compaction must move what lies behind the hole.
        [
            *fill(b"hole", 1_500_000),
            ("checkpoint",),
            *fill(b"behind", 100_000),
            ("unlink", b"", b"hole"),
            ("compact",),
            ("resize", 64 << 20),
            ("unlink", b"", b"behind"),
        ],
        # A deleted snapshot is still being recycled at a checkpoint.
        [
            *fill(b"doomed", 200_000),
            ("fork", b"", b"@doomed"),
            ("unlink", b"", b"doomed"),
            ("delete_tree", b"@doomed"),
            ("checkpoint",),
            ("maintain", 1),
            ("sync",),
            ("maintain",),
        ],
        # A log that is synced line by line outgrows the journal. That starts empty, since one
        # that fills after only a few syncs is not worth growing.
        [
            ("create", b"", b"log"),
            ("checkpoint",),
            *(
                operation
                for line in range(16)
                for operation in (("write", b"", b"log", 9 * line, Data("text", 9)), ("sync",))
            ),
        ],
        [
            ("fork", b"", b"attempt"),
            ("clone", b"attempt", b"folder", b"", b"cloned"),
            ("transaction", [*fill(b"kept", 3000), ("checkpoint",), *fill(b"too", 10)], True),
            ("transaction", [("unlink", b"", b"kept"), ("sync",)], False),
            ("hold", b"", b"kept", 0),
            ("unlink", b"", b"kept"),
            ("sync",),
            ("restore", b"attempt"),
            ("reopen", "another passphrase" if options.encrypt else None),
        ],
        # Ranges are shared and punched, and names appear, each with a sync close behind.
        [
            *fill(b"disk", 200_000),
            ("publish", b"", b"published", Data("text", 1500)),
            ("sync",),
            ("copy_range", b"", b"disk", 1000, b"", b"published", 700, 150_000),
            ("fallocate", b"", b"disk", PUNCH_HOLE | KEEP_SIZE, 30_000, 120_000),
            ("sync",),
            ("whiteout", b"", b"disk", b"published"),
            ("hold_unnamed", b"", 1),
            ("sync",),
            ("unlink", b"", b"disk"),
            ("unlink", b"", b"published"),
        ],
        # Settings change, duplicates merge, and data is kept twice and then once again.
        [
            *fill(b"original", 70_000),
            ("create", b"", b"duplicate"),
            ("write", b"", b"duplicate", 0, Data("text", 140_000)),
            ("set", {"compress": "zstd:5", "dedup": "on", "copies": "2"}),
            ("write", b"", b"original", 0, Data("noise", 5000)),
            ("sync",),
            ("rewrite",),
            ("set", {"compress": "zstd" if options.compress else "none", "copies": "1"}),
            ("unlink", b"", b"original"),
            ("unlink", b"", b"duplicate"),
        ],
        [
            ("import_tar", b"/imported"),
            ("sync_tar", b"/imported"),
            ("receive", b"first", True),
            ("receive", b"second"),
            ("delete_tree", b"@first"),
            ("delete_tree", b"@second"),
        ],
    ]
    return rng.sample(phases, len(phases))
