"""Snapshot, diff and rollback of a source tree, beside zfs-fuse and cp -a."""

from collections.abc import Callable, Iterator
from pathlib import Path

from scripts.benchmark.bench import Bench
from scripts.benchmark.errors import require
from scripts.benchmark.processes import run, timed
from scripts.benchmark.systems.fusefs import Fusefs, fusefs
from scripts.benchmark.systems.peers import ZfsFuse, runnable
from scripts.benchmark.systems.system import remove
from scripts.benchmark.table import Table

_EDIT_COUNT = 10


def measure(bench: Bench) -> Iterator[Table]:
    ways = {"fusefs": _fusefs, "zfs-fuse": _zfs_fuse, "`cp -a` on the host": _copies}
    table = Table("Milliseconds, for the whole command")
    table.note = "zfs-fuse has no diff, so it runs `diff -rq` against a clone, as `cp -a` does."
    yield bench.interleave(table, runnable(list(ways)), lambda name: ways[name](bench))


def _fusefs(bench: Bench) -> dict[str, float]:
    with Fusefs(bench.new_folder()) as system:
        return _undo_edits(
            bench,
            system.root / "tree",
            sync=system.sync,
            snapshot=lambda: fusefs("snapshot", "create", system.root, "before"),
            diff=lambda: fusefs("diff", system.root, "before"),
            rollback=lambda: fusefs("rollback", system.root, "before"),
        )


def _zfs_fuse(bench: Bench) -> dict[str, float]:
    with ZfsFuse(bench.new_folder()) as system:
        snapshot, clone = f"{system.pool}@before", system.folder / "clone"

        def diff() -> bytes:
            run("zfs", "clone", "-o", f"mountpoint={clone}", snapshot, f"{system.pool}/clone")
            return _compare(clone / "tree", system.root / "tree")

        return _undo_edits(
            bench,
            system.root / "tree",
            sync=system.sync,
            snapshot=lambda: run("zfs", "snapshot", snapshot),
            diff=diff,
            rollback=lambda: run("zfs", "rollback", snapshot),
        )


def _copies(bench: Bench) -> dict[str, float]:
    folder = bench.new_folder()
    tree, copy = folder / "tree", folder / "copy"

    def sync() -> None:
        run("sync", "--file-system", folder)

    def replace(old: Path, new: Path) -> None:
        run("rm", "-rf", old)
        run("cp", "-a", new, old)
        sync()

    figures = _undo_edits(
        bench,
        tree,
        sync=sync,
        snapshot=lambda: replace(copy, tree),
        diff=lambda: _compare(copy, tree),
        rollback=lambda: replace(tree, copy),
    )
    remove(folder)
    return figures


def _compare(old: Path, new: Path) -> bytes:
    return run("diff", "-rq", old, new, statuses=(0, 1))


def _undo_edits(
    bench: Bench,
    tree: Path,
    *,
    sync: Callable[[], object],
    snapshot: Callable[[], object],
    diff: Callable[[], bytes],
    rollback: Callable[[], object],
) -> dict[str, float]:
    figures: dict[str, float] = {}
    bench.source.unpack(tree)
    sync()
    with timed(figures, "Snapshot the standard library", 1000):
        snapshot()
    names = list(bench.source.digests)
    edited = names[:: max(1, len(names) // _EDIT_COUNT)][:_EDIT_COUNT]
    for name in edited:
        with (tree / name).open("ab") as file:
            file.write(b"# One more line.\n")
    sync()
    with timed(figures, f"Diff, after editing {len(edited)} files", 1000):
        count = diff().count(b"\n")
    require(count == len(edited), f"diff lists {count} changes for {len(edited)} edits in {tree}")
    with timed(figures, "Roll back", 1000):
        rollback()
    bench.source.verify(tree)
    return figures
