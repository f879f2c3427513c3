"""`fsck -y` keeps what the catalog no longer leads to, and says what it could not keep."""

import random

import pytest

from fusefs.cli import main
from fusefs.fs.check import Mode
from fusefs.fs.file_system import DEFAULT_CACHE_BYTES
from fusefs.fs.history import snapshots
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind
from fusefs.storage.errors import DamageError
from fusefs.storage.page_id import NO_PAGE
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.store import Store
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.tree_node import TreeNode
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.check.images import (
    BOTH,
    at,
    contents,
    editing,
    entries_of,
    node_entries,
    noise,
    opened,
    problems,
    put,
    repaired,
    ruined,
    run_fsck,
    sample,
)
from tests.model.driver import PASSPHRASE, Options, open_volume

MAIN_KEY = bytes([Kind.MAIN])


def drop_catalog(transaction):
    transaction.set_root(roots.CATALOG, NO_PAGE)


def drop_main(transaction):
    catalog = BTreeWriter(transaction, transaction.roots[roots.CATALOG], roots.CATALOG)
    catalog.update({MAIN_KEY: None})


def after(image, change, recycled_pages=0, end=Store.checkpoint):
    io = MemoryPageIO(image)
    store = Store.open(io, DEFAULT_CACHE_BYTES, lambda: PASSPHRASE)
    with store.transaction() as transaction:
        change(transaction)
    for _ in range(recycled_pages):
        if store.layers.recycler.has_work:
            store.layers.recycler.step(1)
    end(store)
    return bytes(io.data)


def messages(found, path):
    return [problem.message for problem in found if problem.path == path]


def root_of(image, kind=Kind.MAIN, name=b""):
    with opened(image) as volume:
        return volume.store.layers.nodes.read(volume.tree(kind, name).record.root, TreeNode)


def without(image, *pages):
    return ruined(image, *node_entries(image, *pages))


@pytest.mark.parametrize("recycled_pages", [0, 1, 3, 1000])
@pytest.mark.parametrize("change", [drop_catalog, drop_main])
@pytest.mark.parametrize("options", BOTH, ids=str)
def test_trees_that_became_garbage_come_back(options, change, recycled_pages):
    image = sample(options)
    mended, found = repaired(after(image, change, recycled_pages))
    assert contents(mended) == contents(image)
    assert "may be" in messages(found, "/")[1]


def test_trees_come_back_when_their_loss_is_only_in_the_journal():
    image = sample(journal=True)
    assert contents(repaired(after(image, drop_catalog, 2, Store.sync))[0]) == contents(image)


@pytest.mark.parametrize("options", BOTH, ids=str)
def test_trees_that_were_freed_before_any_checkpoint_come_back_from_the_journal(options):
    io = MemoryPageIO()
    volume = options.create(io)
    for name in (b"empty", b"full"):
        snapshots.create(volume, Kind.SNAPSHOT, name, volume.main)
        put(volume.main, f"/after-{name.decode()}", noise(5000, len(name)))
    with volume.transaction():
        put(volume.main, "/last", b"last")
    expected = contents(io.data)
    with volume.store.transaction() as transaction:
        drop_catalog(transaction)
    while volume.store.layers.recycler.has_work:
        volume.store.layers.recycler.step()
    volume.store.checkpoint()
    assert expected.items() <= contents(repaired(io.data)[0]).items()


def test_freed_trees_come_back_without_their_catalog():
    image = sample()
    with opened(image) as volume:
        (entry,) = node_entries(image, volume.store.layers.manager.roots[roots.CATALOG])
    seen = contents(repaired(ruined(after(image, drop_catalog, 1000), entry))[0])
    assert sorted(seen.values()) == sorted(contents(image).values())


def test_a_freed_block_that_was_overwritten_is_reported_and_never_read():
    image = sample()
    entry = next(entry for entry in entries_of(image).values() if entry.raw_bytes == 9000)
    mended, found = repaired(ruined(after(image, drop_catalog, 1000), entry))
    assert "9000 bytes of data are lost" in messages(found, "/new")[0]
    assert "/new" not in contents(mended)


def test_the_rescue_can_lose_power_at_any_write():
    image = sample(small_files=10)
    io = FaultyPageIO(after(image, drop_catalog, 1000))
    run_fsck(io, Mode.REPAIR)
    rng = random.Random(0)
    for cut in io.cuts():
        assert contents(repaired(cut.image(rng, Fate.MIX))[0]) == contents(image), cut.position


@pytest.mark.parametrize("end", [Store.checkpoint, Store.sync])
@pytest.mark.parametrize("change", [drop_catalog, drop_main])
def test_only_a_full_repair_writes_to_an_image_with_no_main_tree(change, end):
    image = after(sample(), change, 1, end)
    io = MemoryPageIO(image)
    with pytest.raises(DamageError, match="lost its main tree: run `fusefs fsck -y`"):
        open_volume(io)
    assert io.data == image
    io = MemoryPageIO(image)
    assert not any(problem.repaired for problem in run_fsck(io, Mode.PREEN).problems)
    assert io.data == image


def test_a_lost_catalog_stops_a_writer():
    with opened(sample()) as volume:
        image = without(sample(), volume.store.layers.manager.roots[roots.CATALOG])
    io = MemoryPageIO(image)
    with pytest.raises(DamageError, match="is damaged"):
        open_volume(io)
    assert io.data == image


def test_a_tree_that_has_leaked_is_kept():
    def leak(transaction):
        key = bytes([Kind.BRANCH]) + b"work"
        transaction.link(root_of(sample(), Kind.BRANCH, b"work").page_id)
        catalog = BTreeWriter(transaction, transaction.roots[roots.CATALOG], roots.CATALOG)
        catalog.update({key: None})

    seen = contents(repaired(after(sample(), leak))[0])
    assert seen["/.snapshots/recovered-1/draft"] == contents(sample())["/.branches/work/draft"]


def test_two_lost_roots_each_get_the_leaves_that_they_shared():
    io = MemoryPageIO(sample(small_files=300))
    with editing(io) as volume:
        snapshots.delete(volume, Kind.BRANCH, b"work")
    image = bytes(io.data)
    lost = root_of(image), root_of(image, Kind.SNAPSHOT, b"before")
    seen = contents(repaired(without(image, *(root.page_id for root in lost)))[0])
    assert seen == contents(image)


def test_a_wide_tree_is_made_again_from_its_leaves_alone():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        for number in range(2500):
            put(volume.main, f"/{number:0255}", noise(2000, number))
    root = root_of(io.data)
    damaged = without(io.data, root.page_id, *root.links())
    assert contents(repaired(damaged)[0]) == contents(io.data)


def test_the_data_of_files_in_a_lost_leaf_is_kept_and_the_loss_is_counted():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        for number in range(300):
            put(volume.main, f"/{number}", noise(70_000 if number > 295 else 3000, number))
        last_number = at(volume.main, "/299").number
    mended, found = repaired(without(io.data, root_of(io.data).links()[-1]))
    seen, expected = contents(mended), contents(io.data)
    lost = expected.keys() - seen.keys()
    kept = {path: seen[path] for path in seen if "/recovered-data/lost+found/#" in path}
    assert sorted(kept.values()) == sorted(expected[path] for path in lost)
    assert min(int(path.partition("#")[2]) for path in kept) > last_number
    assert f"{len(lost)} of this tree's 301 files are lost" in messages(found, "/")


def test_a_snapshot_of_which_nothing_is_left_is_said_to_be_lost(tmp_path, capsys):
    io = MemoryPageIO()
    with Options().create(io) as volume:
        put(volume.main, "/first", b"1")
        snapshots.create(volume, Kind.SNAPSHOT, b"small", volume.main)
        put(volume.main, "/second", b"2")
    path = tmp_path / "image"
    path.write_bytes(without(io.data, root_of(io.data, Kind.SNAPSHOT, b"small").page_id))
    assert main(["fsck", "-y", str(path)]) == 1
    *_, line, verdict = capsys.readouterr().out.splitlines()
    assert line.startswith("/.snapshots/small: ")
    assert line.endswith("is lost, and the whole tree with it (repaired, with loss)")
    assert "repaired with loss" in verdict
    assert not problems(path.read_bytes())
