"""The work of a check follows what is stored, whatever its shape."""

import stat
from unittest.mock import patch

from fusefs.fs.check.ledger import Ledger
from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, namespace
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.storage.trees.btree import BTree
from tests.fs.check.images import at, entries_of, noise, put, repaired, ruined, run_fsck
from tests.model.driver import Options


def test_a_deep_tree_and_a_huge_sparse_file_are_checked_and_repaired():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        tree, inode = volume.main, volume.main.inode(ROOT)
        for mode in [stat.S_IFDIR] * 5000 + [stat.S_IFREG]:
            inode = namespace.create(tree, inode, b"d", mode | 0o700, 0, 0)
        content.write(tree, inode, 1 << 40, noise(65536))
    report = run_fsck(io)
    assert (report.problems, report.files) == ([], 5002)
    block = next(entry for entry in entries_of(io.data).values() if not entry.mirrored)
    assert repaired(ruined(io.data, block))[1][0].path == "/d" * 5001


def test_damage_that_many_snapshots_share_is_searched_for_once():
    io = MemoryPageIO()
    with Options().create(io) as volume:
        put(volume.main, "/shared", noise(5000))
        for number in range(20):
            snapshots.create(volume, Kind.SNAPSHOT, b"%d" % number, volume.main)
    block = next(entry for entry in entries_of(io.data).values() if not entry.mirrored)
    with patch.object(BTree, "items", autospec=True, side_effect=BTree.items) as scan:
        assert len(repaired(ruined(io.data, block))[1]) == 2 * 21
    assert sum(len(call.args) == 1 for call in scan.call_args_list) < 20


def test_a_snapshot_costs_only_the_leaves_in_which_it_differs():
    io, snapshot_count = MemoryPageIO(), 50

    def leaves_posted():
        with patch.object(
            Ledger, "_post_leaf", autospec=True, side_effect=Ledger._post_leaf
        ) as post:
            assert not run_fsck(MemoryPageIO(io.data)).problems
        return post.call_count

    with Options().create(io) as volume:
        for number in range(2000):
            put(volume.main, f"/{number}", bytes(1000))
        volume.sync()
        alone = leaves_posted()
        for number in range(snapshot_count):
            snapshots.create(volume, Kind.SNAPSHOT, b"%d" % number, volume.main)
            content.write(volume.main, at(volume.main, f"/{number * 37}"), 0, b"changed")
        volume.sync()
        assert alone > 100
        assert leaves_posted() == alone + 2 * snapshot_count
