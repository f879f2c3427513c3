"""Merging branches through the library, and how their bases move."""

import errno
import os
import random
import time

import pytest

import fusefs
from fusefs.fs.history.merging import Merge
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import now_ns
from fusefs.jobs import Job, finish
from fusefs.storage import MemoryPageIO
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.tree.merge.workbench import TEXT, Editor
from tests.model.driver import open_volume, problems_in
from tests.mount.mounts import wait_until
from tests.samples.documented_reader import Image


@pytest.fixture
def fs():
    io = MemoryPageIO()
    with fusefs.open(io, create=True) as fs:
        (fs.root / "a").write_bytes(TEXT)
        yield fs
    assert not problems_in(io.data)


def edit(root, old, new):
    (root / "a").write_text((root / "a").read_text().replace(f"line {old}\n", f"{new}\n"))


def edits_in(root):
    return [line for line in (root / "a").read_text().splitlines() if not line.startswith("line")]


def test_merging_twice_brings_nothing_twice(fs):
    branch = fs.branch("b")
    edit(branch, 1, "X")
    edit(fs.root, 9, "Y")
    kept = fs.merge("b")
    assert (edits_in(fs.root), edits_in(fs.snapshots()[kept])) == (["X", "Y"], ["Y"])
    (fs.root / "a").write_bytes(TEXT)
    assert fs.merge("b") is None
    edit(branch, 5, "Z")
    fs.merge("b")
    assert edits_in(fs.root) == ["Z"]


def test_a_merge_that_was_rolled_back_can_be_made_again(fs):
    edit(fs.branch("b"), 1, "X")
    fs.snapshot("early")
    undone = fs.rollback(fs.merge("b"))
    assert fs.merge("b")
    fs.rollback("early")
    assert fs.merge("b")
    assert edits_in(fs.root) == ["X"]
    fs.rollback(undone)
    assert fs.merge("b") is None


def test_a_branch_that_lost_an_update_does_not_undo_the_main_tree(fs):
    edit(fs.branch("b"), 1, "X")
    fs.snapshot("early", branch="b")
    edit(fs.root, 9, "Y")
    fs.rollback(fs.update_branch("b"), branch="b")
    assert [it.path for it in fs.diff(fs.merge("b"))] == ["a"]
    assert edits_in(fs.root) == ["X", "Y"]
    fs.update_branch("b")
    fs.delete_snapshot(*(name for name in fs.snapshots() if name != "early"))
    fs.rollback("early", branch="b")
    with pytest.raises(OSError, match="--base"):
        fs.merge("b")


def test_conflicts_are_settled_in_the_branch(fs):
    branch = fs.branch("b")
    for root, word in ((branch, "X"), (fs.root, "Y")):
        edit(root, 1, word)
        (root / "bin").write_text(word + "\0")
    for attempt in (fs.merge, fs.update_branch):
        with pytest.raises(fusefs.ConflictError) as caught:
            attempt("b")
        assert caught.value.paths == ["a", "bin"]
    assert edits_in(fs.root) == ["Y"]
    assert edits_in(branch)[1:4] == ["X", "=======", "Y"]
    with pytest.raises(fusefs.ConflictError) as caught:
        fs.merge("b", prefer="theirs")
    assert caught.value.paths == ["a", "bin.fusefs-conflict"]
    with pytest.raises(OSError, match="settle"), pytest.warns(UserWarning, match="promoting"):
        (fs.root / "other").touch(), fs.promote("b")
    (branch / "a").write_text("both\n")
    (branch / "bin.fusefs-conflict").replace(branch / "bin")
    fs.merge("b")
    assert (edits_in(fs.root), (fs.root / "bin").read_text()) == (["both"], "Y\0")


def test_a_merge_into_a_branch_leaves_the_work_for_the_main_tree_too(fs):
    early = fs.branch("early")
    edit(fs.root, 1, "X")
    edit(fs.branch("late"), 5, "Y")
    edit(early, 9, "Z")
    fs.merge("late", into="early")
    assert edits_in(early) == ["X", "Y", "Z"]
    assert fs.merge("late", into="early") is None
    fs.merge("late")
    assert edits_in(fs.root) == ["X", "Y"]


def test_a_branch_of_a_branch_brings_the_work_of_both(fs):
    edit(fs.branch("b"), 1, "X")
    fs.snapshot("s", branch="b")
    edit(fs.branch("c", snapshot="s"), 9, "Y")
    fs.merge("c")
    assert edits_in(fs.root) == ["X", "Y"]


def test_data_is_shared_and_what_a_base_holds_shows(fs):
    (fs.root / "old").write_bytes(os.urandom(2 << 20))
    branch = fs.branch("b")
    (branch / "new").write_bytes(os.urandom(2 << 20))
    for root in (fs.root, branch):
        (root / "old").unlink()
    fs.sync()
    before = fs.info()
    assert before["base_bytes"] >> 20 == 2
    kept = fs.merge("b")
    assert fs.info()["used_bytes"] - before["used_bytes"] < 1 << 20
    assert fs.snapshot_sizes()[kept] >> 20 == 2


def test_a_file_that_is_being_written_is_not_replaced(fs):
    branch = fs.branch("b")
    edit(branch, 1, "X")
    with (fs.root / "a").open("a"), pytest.raises(OSError, match="open for writing") as caught:
        fs.merge("b")
    assert caught.value.errno == errno.EBUSY
    with (fs.root / "log").open("w") as log, (branch / "gone").open("w") as gone:
        (branch / "gone").unlink()
        fs.merge("b")
        for file in (log, gone):
            file.write("still open")
    assert (fs.root / "log").read_text() == "still open"


def test_what_arrives_is_newer_than_what_was_built_meanwhile(fs):
    edit(fs.branch("b"), 1, "X")
    time.sleep(0.01)
    (fs.root / "a.o").write_text("built")
    fs.merge("b")
    assert (fs.root / "a").stat().st_mtime_ns > (fs.root / "a.o").stat().st_mtime_ns


def diverge(driver):
    main, branch = Editor(driver, b""), Editor(driver, b"b")
    main("mkdir d; put d/f; put a; put gone")
    driver.fork(b"", b"b")
    main("edit a 1 X; put d/new")
    branch("edit a 9 Y; mv d e; rm gone; mkdir n")
    branch.put(b"n/big", random.Random(0).randbytes(50_000))
    driver.sync()
    return main, Merge(driver.volume, driver.tree(b"b"), driver.tree(b""))


def test_work_on_files_that_a_branch_only_took_in_does_not_stop_its_merge(driver):
    main, branch = Editor(driver, b""), Editor(driver, b"b")
    driver.fork(b"", b"b")
    main("; ".join(f"put busy{number}" for number in range(100)))
    branch("put own")
    time.sleep(0.01)
    finish(Merge(driver.volume, driver.tree(b""), driver.tree(b"b")).run())
    with Job(Merge(driver.volume, driver.tree(b"b"), driver.tree(b"")).run()) as job:
        for count, _ in enumerate(job):
            assert main(f"rm busy{count}")
    assert main.state().keys() >= {"own", f"busy{count + 1}"}
    assert f"busy{count}" not in main.state()


def test_work_during_a_merge_stays(driver):
    main, merge = diverge(driver)
    with Job(merge.run()) as job:
        for count, _ in enumerate(job):
            main(f"put during{count}" + "; edit a 5 Z" * (count == 1))
            Editor(driver, b"b")(f"put later{count}")
    assert {"during0", "during1", "e/new", "n/big"} <= main.state().keys()
    finish(merge.run())
    assert "later1" in main.state()
    assert {b"X", b"Y", b"Z"} <= {*main.cat(b"a").split()}


def test_a_cut_at_any_io_leaves_all_or_nothing(new_driver):
    io, rng = FaultyPageIO(), random.Random(0)
    driver = new_driver(io=io)
    main, merge = diverge(driver)
    started_at, before = len(io.events), main.state()
    for _ in merge.run():
        driver.volume.checkpoint()
    promised_at, after = len(io.events), main.state()
    for cut in io.cuts():
        if cut.position >= started_at:
            image = cut.image(rng, rng.choice(list(Fate)))
            assert not problems_in(image), cut.position
            fs = open_volume(MemoryPageIO(image))
            left = Editor(type(driver)(fs), b"")
            is_done = left.state() == after
            assert is_done or (left.state() == before and cut.position < promised_at), cut.position
            again = finish(Merge(fs, fs.tree(Kind.BRANCH, b"b"), fs.main).run())
            assert (bool(again.kept_as), left.state()) == (not is_done, after)


def test_the_cost_follows_the_change(new_driver):
    def node_reads(file_count):
        driver = new_driver()
        main, branch = Editor(driver, b""), Editor(driver, b"b")
        for number in range(file_count):
            main.put(b"%d" % number, b"old")
        driver.fork(b"", b"b")
        for number in range(20):
            (main, branch)[number % 2].write(b"%d" % (number * file_count // 20), b"new")
        driver.reopen()
        fs = driver.volume
        before = fs.store.layers.blocks.counters["reads"]
        merged = finish(Merge(fs, driver.tree(b"b"), fs.main).run())
        assert len(merged.plan.changes) == 10
        return fs.store.layers.blocks.counters["reads"] - before

    assert 0 < node_reads(12_000) < 1.5 * node_reads(3_000)


def test_a_base_is_stored_as_the_format_says(driver):
    diverge(driver)
    driver.checkpoint()
    image = Image(bytes(driver.volume.store.io.data))
    ((ends, base),) = image.bases().items()
    assert ends == (0, driver.tree(b"b").record.tree_id)
    assert len(image.inodes(base)) == 5


def test_what_arrives_is_newer_than_an_output_that_was_built_again_alike(fs):
    (fs.root / "out").write_text("built")
    edit(fs.branch("b"), 1, "X")
    edited_ns = (fs.branches()["b"] / "a").stat().st_mtime_ns
    wait_until(lambda: now_ns() > edited_ns)
    (fs.root / "out").write_text("built")
    fs.merge("b")
    assert (fs.root / "a").stat().st_mtime_ns > (fs.root / "out").stat().st_mtime_ns
