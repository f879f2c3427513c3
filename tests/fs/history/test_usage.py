"""`du` and `log --deleted`, against walks of every snapshot."""

import errno

import pytest

from fusefs.commands import upkeep
from fusefs.fs.records.catalog import Kind
from tests.fs.history.pasts import FOLDER, crowd, plain_driver, put, random_past, run
from tests.model.driver import Data, Options
from tests.model.state import tree_state
from tests.mount.mounts import fails_with

MIB = 1 << 20


def du(driver, path=b"/", depth=1):
    usage = run(driver, upkeep.disk_usage(path, False, depth))
    rows = [usage["total"], *usage["entries"]]
    return {it["path"]: (it["live_bytes"], it["history_bytes"]) for it in rows}


def in_mib(rows):
    return {path: tuple(round(size / MIB) for size in sizes) for path, sizes in rows.items()}


def deleted(driver, path=b"/"):
    return {
        it["path"]: it["snapshot"] for it in run(driver, upkeep.log_deleted(path, False))["found"]
    }


def test_du_tells_what_is_live_from_what_only_history_holds_after_compression_and_sharing():
    driver = plain_driver(Options())
    driver.make(b"", b"folder", FOLDER)
    put(driver, b"folder/same", Data("noise", MIB, 1))
    put(driver, b"folder/edited", Data("noise", 2 * MIB, 2))
    put(driver, b"download", Data("noise", 6 * MIB, 3))
    put(driver, b"moved", Data("noise", MIB, 4))
    put(driver, b"text", Data("text", 8 * MIB))
    driver.fork(b"", b"@first")
    driver.fork(b"", b"@twin")
    driver.unlink(b"", b"download")
    driver.write(b"", b"folder/edited", 0, Data("noise", MIB, 5))
    driver.clone(b"", b"folder/same", b"", b"clone")
    driver.clone(b"", b"moved", b"", b"renamed")
    driver.unlink(b"", b"moved")
    driver.fork(b"", b"side")
    put(driver, b"new", Data("noise", 2 * MIB, 6), b"side")
    rows = du(driver)
    assert list(rows)[:5] == [b".", b"download", b"folder", b".branches", b"renamed"]
    assert in_mib(rows) == {
        b".": (6, 7),
        b"download": (0, 6),
        b"folder": (3, 1),
        b".branches": (2, 0),
        b"renamed": (1, 0),
        b"moved": (0, 0),
        b"clone": (0, 0),
        b"text": (0, 0),
    }
    assert du(driver, b"folder")[b"folder/same"][1] == 0
    assert in_mib(du(driver, depth=2))[b"folder/edited"] == (2, 1)
    assert in_mib(du(driver, b"clone")) == {b"clone": (1, 0)}
    assert in_mib(du(driver, b"moved")) == {b"moved": (0, 0)}
    assert in_mib(du(driver, b"download", 0)) == {b"download": (0, 6)}
    assert in_mib(du(driver, b".branches/side/new")) == {b"new": (2, 0)}
    for command in (du, deleted):
        with fails_with(errno.ENOENT):
            command(driver, b"typo")


@pytest.mark.parametrize("seed", range(8))
def test_du_adds_up_to_what_the_image_holds(seed):
    driver = random_past(seed)
    fs, rows = driver.volume, du(driver, depth=9)
    blocks = {Kind.MAIN: set(), Kind.BRANCH: set(), Kind.SNAPSHOT: set(), Kind.BASE: set()}
    leaves = {kind: set() for kind in blocks}
    for kind, found in blocks.items():
        for record in fs.batch.catalog.records(kind):
            tree = fs.tree(kind, record.name).stored
            for key, value in tree.items():
                found.update([int.from_bytes(value[1:9], "little")] * value[0])
                leaves[kind].add(tree.path_to(key)[-1])

    def size_of(page_ids):
        return sum(map(fs.store.stored_bytes, page_ids))

    live, past = (
        [each[one] | each[other] for each in (blocks, leaves)]
        for one, other in ((Kind.MAIN, Kind.BRANCH), (Kind.SNAPSHOT, Kind.BASE))
    )
    live_bytes, history_bytes = rows[b"."]
    rounding = 200  # A leaf that only lost items is nobody's, so each has a range.
    assert -rounding < live_bytes - size_of(live[0] | leaves[Kind.MAIN])
    assert live_bytes < size_of(live[0] | live[1]) + rounding
    assert size_of(past[0] - live[0]) < history_bytes
    assert history_bytes < size_of((past[0] | past[1]) - live[0] - leaves[Kind.MAIN]) + rounding
    assert {path: rows[path] for path in du(driver)} == du(driver)


@pytest.mark.parametrize("seed", range(12))
def test_log_deleted_agrees_with_the_model(seed):
    driver = random_past(seed)
    fs, now = driver.volume, tree_state(driver.tree(b""))
    records = sorted(fs.batch.catalog.records(Kind.SNAPSHOT), key=lambda it: -it.tree_id)
    past = {it.name: tree_state(fs.tree(it.kind, it.name)) for it in records if not it.source_id}
    living, found, seen_before = {it.number for it in now.values()}, deleted(driver), set()
    for path, name in found.items():
        assert path not in now
        assert past[name][path].number not in living
    for tree in past.values():
        for path, seen in tree.items():
            folder, _, name = path.rpartition(b"/")
            homes = [p for p, it in now.items() if it.number == tree[folder or b"."].number]
            is_replaced = path in now or any(home + b"/" + name in now for home in homes)
            assert path in found or is_replaced or seen.number in living | seen_before
        seen_before |= {seen.number for seen in tree.values()}


def test_log_deleted_names_the_newest_snapshot_and_leaves_out_what_was_renamed_or_saved_anew():
    driver = plain_driver()
    driver.make(b"", b"folder", FOLDER)
    for path in (b"folder/early", b"folder/late", b"renamed", b"saved", b"top"):
        put(driver, path, path)
    driver.fork(b"", b"@first")
    driver.unlink(b"", b"folder/early")
    driver.fork(b"", b"@second")
    driver.fork(b"", b"side")
    put(driver, b"only-there", b"x", b"side")
    driver.fork(b"side", b"@of-side")
    for path in (b"folder/late", b"saved", b"top"):
        driver.unlink(b"", path)
    driver.rmdir(b"", b"folder")
    driver.rename(b"", b"renamed", b"elsewhere")
    put(driver, b"saved", b"anew")
    inside = {b"folder": b"second", b"folder/late": b"second", b"folder/early": b"first"}
    assert deleted(driver) == {**inside, b"top": b"second"}
    assert list(deleted(driver, b"folder").items()) == list(inside.items())
    assert deleted(driver, b".branches/side") == {b"folder/early": b"first"}


@pytest.mark.parametrize("command", [du, deleted])
def test_a_snapshot_costs_its_changes_and_not_its_tree(command, monkeypatch):
    driver = plain_driver()
    crowd(driver, b"crowd", 600)
    nodes, reads = driver.volume.store.layers.nodes, []
    for number in range(40):
        put(driver, b"crowd/%0200d" % number, b"edited")
        driver.fork(b"", b"@%d" % number)
        if number in (9, 39):
            driver.volume.checkpoint()
            counted = CountingNodes(nodes)
            with monkeypatch.context() as patch:
                patch.setattr(driver.volume.store.layers, "nodes", counted)
                command(driver)
            reads.append(counted.count)
    assert 0 < (reads[1] - reads[0]) / 30 < 25  # The tree has over a hundred nodes.


class CountingNodes:
    def __init__(self, nodes):
        self._nodes, self.count = nodes, 0

    def __getattr__(self, name):
        self.count += name == "read"
        return getattr(self._nodes, name)
