"""`purge`, against a model of the trees, and against the raw bytes of the image."""

import errno
import json
import random
import stat
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

import fusefs
from fusefs.cli import main
from fusefs.commands import lazy, merging, upkeep
from fusefs.fs.history import lineage
from fusefs.fs.history.purge import removal
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.relative_paths import below
from fusefs.jobs import Job
from fusefs.storage.space import wiper
from tests.commands.running import named, steps_on
from tests.crash.faulty_io import Fate, FaultyPageIO
from tests.fs.history.pasts import (
    FOLDER,
    crowd,
    plain_driver,
    purge,
    put,
    random_past,
    run,
    some_path,
)
from tests.model.driver import Data, Driver, Options, open_volume, problems_in, problems_of
from tests.model.state import differences, tree_state, volume_state
from tests.mount.mounts import fails_with
from tests.storage.pages.backends.s3.memory_store import MemoryBucket
from tests.stream.streams import new_driver, receive, send

MARK = b"TOP-SECRET"


def is_within(path, tops):
    return any(below(path, top) is not None for top in tops)


def without(tree, tops):
    """The model: what a tree is to be, but for change times."""
    gone = {path: seen for path, seen in tree.items() if is_within(path, tops)}
    lost = Counter(seen.number for seen in gone.values())
    for path, seen in gone.items():
        lost[tree[path.rpartition(b"/")[0] or b"."].number] += stat.S_ISDIR(seen.mode)
    return {
        path: seen._replace(nlink=seen.nlink - lost[seen.number], stamps=seen.stamps[:-1])
        for path, seen in tree.items()
        if path not in gone
    }


def used_bytes(driver):
    run(driver, named("compact"))
    return driver.volume.usage().used_bytes


def plan(driver, *paths):
    return run(driver, upkeep.plan_purge(list(paths), False))


def others(driver, *paths):
    return {it["path"]: it["reason"] for it in plan(driver, *paths)["others"]}


@pytest.mark.parametrize("seed", range(16))
def test_every_tree_agrees_with_the_model(seed):
    driver, rng = random_past(seed), random.Random(seed)
    fs = driver.volume
    for _ in range(2):
        tops = {some_path(rng)[: rng.choice((1, 3, 5))] for _ in range(rng.randint(1, 3))}
        before, records = volume_state(fs), {it.key: it for it in lineage.every_tree(fs)}
        survey = plan(driver, *tops)
        doomed = {
            it.number for tree in before.values() for p, it in tree.items() if is_within(p, tops)
        }
        staying = {p for tree in before.values() for p, it in tree.items() if it.number in doomed}
        named_paths = [it["path"] for it in survey["others"]]
        assert set(named_paths) <= staying
        assert not any(is_within(path, tops) for path in named_paths)
        for number in doomed:  # Whatever lives on is named, by one of its paths at least.
            paths = {p for tree in before.values() for p, it in tree.items() if it.number == number}
            if paths := [path for path in paths if not is_within(path, tops)]:
                assert any(is_within(path, named_paths) for path in paths)

        changed = purge(driver, *tops, may_be_missing=True)
        after = {key: without(tree, ()) for key, tree in volume_state(fs).items()}
        assert not differences({key: without(tree, tops) for key, tree in before.items()}, after)
        holders = {key for key, tree in before.items() if not tops.isdisjoint(tree)}
        assert {(Kind[it["kind"].upper()], it["name"]) for it in changed} == holders
        for record in lineage.every_tree(fs):
            old = records[record.key]
            is_new = record.kind is Kind.SNAPSHOT and (record.kind, record.name) in holders
            assert (record.uuid != old.uuid) == is_new
            assert record._replace(root=old.root, files=old.files, uuid=old.uuid) == old
        assert not problems_of(fs)


def leak(driver):
    """Marked names, small files, xattrs and large files, among others that share their pages."""
    crowd(driver, b"around", 30)
    driver.make(b"", MARK, FOLDER)
    for number in range(4):
        put(driver, b"%s/%s%d" % (MARK, MARK, number), MARK * 20)
        put(driver, b"neighbour%d" % number, Data("noise", 5000, number))
        put(driver, b"%s/packed%d" % (MARK, number), MARK * 700)
        put(driver, b"other%d" % number, Data("noise", 3000, 10 + number))
        put(driver, MARK + b"/large", (MARK + b"%d" % number) * 30_000)
        driver.set_xattr(b"", MARK, b"user." + MARK, MARK * 900)
        driver.fork(b"", b"@%d" % number)
    driver.fork(b"", b"branch")
    for number in range(12):  # These reach only the journal, which grows for them.
        driver.write(b"", MARK + b"/large", 100 * number, MARK)
        driver.volume.sync()


@pytest.mark.parametrize("can_punch", [True, False])
@pytest.mark.parametrize(
    "options", [Options(False), Options(False, dedup=True), Options(False, twice=True)], ids=str
)
def test_no_byte_is_left_in_the_image(options, can_punch):
    driver = plain_driver(options, can_punch=can_punch)
    leak(driver)
    io = driver.volume.store.io
    io.resize(io.page_count() + 3)  # As a crash leaves it, or a device.
    io.write(io.page_count() - 1, MARK.ljust(4096))
    assert len(purge(driver, MARK)) == 7
    assert MARK not in io.data
    assert not problems_in(bytes(io.data))
    assert len(tree_state(driver.tree(b"@3"))) == 40


def test_a_name_is_not_left_as_a_branchs_key_in_trees_that_no_longer_have_it():
    driver = plain_driver()
    crowd(driver, b"folder", 300, size=1)
    driver.volume.flush()
    tree = driver.volume.main.stored
    name = next(key[9:] for key in tree.node(tree.root).keys if len(key) > 200)
    driver.fork(b"", b"@with")
    driver.unlink(b"", b"folder/" + name)
    driver.fork(b"", b"@without")
    assert name in b"".join(tree.node(tree.root).keys)
    uuid = driver.tree(b"@without").record.uuid
    purge(driver, b"folder/" + name)
    assert name not in driver.volume.store.io.data
    assert driver.tree(b"@without").record.uuid == uuid
    assert not problems_of(driver.volume)


def test_a_file_that_was_deleted_while_open_is_not_left_in_a_base():
    driver = plain_driver()
    driver.fork(b"", b"branch")
    put(driver, b"key", MARK, b"branch")
    driver.fork(b"branch", b"@old")
    driver.hold(b"branch", b"key", 0)
    driver.unlink(b"branch", b"key")
    put(driver, b"work", b"work", b"branch")
    run(driver, merging.merge_branch(b"branch", None, None, ""))
    driver.reopen()
    purge(driver, b"key")
    assert MARK not in driver.volume.store.io.data
    assert not problems_of(driver.volume)


def test_a_hundred_snapshots_stay_shared_and_those_that_were_alike_stay_so():
    driver = plain_driver()
    crowd(driver, b"stays", 100)
    crowd(driver, b"goes", 100)
    put(driver, b"download", Data("noise", 2 << 20))
    for number in range(100):
        if not number % 10:
            put(driver, b"stays/%0200d" % number, b"edited")
        driver.fork(b"", b"@%d" % number)
    before_bytes, survey = used_bytes(driver), plan(driver, b"goes", b"download")
    assert (survey["file_count"], survey["size_bytes"]) == (101, (2 << 20) + 150_000)
    purge(driver, b"goes", b"download")
    assert used_bytes(driver) < before_bytes - survey["size_bytes"]
    assert len({it.root for it in driver.volume.batch.catalog.records(Kind.SNAPSHOT)}) == 10


def test_the_same_data_under_other_names_is_named_and_kept():
    driver = plain_driver(Options(dedup=True))
    driver.make(b"", b"before", FOLDER)
    put(driver, b"before/small", MARK)
    put(driver, b"before/draft", Data("noise", 200_000))
    driver.fork(b"", b"@first")
    driver.rename(b"", b"before", b"now")
    driver.fork(b"", b"@second")
    driver.rename(b"", b"now/draft", b"now/large")
    driver.link(b"", b"now/large", b"link")
    driver.clone(b"", b"now/large", b"", b"clone")
    driver.clone(b"", b"now/small", b"", b"small-clone")
    put(driver, b"twin", Data("noise", 200_000))
    put(driver, b"unrelated", Data("noise", 200_000, 1))
    assert others(driver, b"now/small") == {b"before/small": "name", b"small-clone": "copy"}
    assert others(driver, b"now/large") == {
        b"link": "link",
        b"clone": "blocks",
        b"twin": "blocks",
        b"now/draft": "name",
        b"before/draft": "name",
    }
    assert plan(driver, b"now/large")["size_bytes"] == 0
    purge(driver, b"now/large")
    assert len({tree_state(driver.tree(b""))[path].digest for path in (b"link", b"twin")}) == 1


def test_a_database_s_log_goes_too_and_a_repository_is_named():
    driver = plain_driver()
    for folder in (b"app", b"app/.git", b"other"):
        driver.make(b"", folder, FOLDER)
    for path in (b"app/.git/HEAD", b"app/data.db", b"app/data.db-wal", b"other/key"):
        put(driver, path, path)
    assert others(driver, b"app/data.db") == {b"app/.git": "git"}
    assert plan(driver, b"app/data.db")["paths"][1]["path"] == b"app/data.db-wal"
    assert others(driver, b"app/data.db", b"app/data.db-wal") == {b"app/.git": "git"}
    assert others(driver, b"app") == others(driver, b"other/key") == {}


def test_a_replica_goes_on_only_after_the_same_purge():
    driver, replica = plain_driver(), new_driver()
    put(driver, b"key", MARK)
    driver.fork(b"", b"@first")
    receive(replica.volume, send(driver.volume, b"first"))
    put(driver, b"later", b"later")
    driver.fork(b"", b"@second")
    purge(driver, b"key")
    stream = send(driver.volume, b"second", b"first")
    with fails_with(errno.ENOENT):
        receive(replica.volume, stream)
    purge(replica, b"key")
    receive(replica.volume, stream)
    assert set(tree_state(replica.tree(b""))) == {b".", b"later"}


def test_a_busy_writer_and_its_snapshots_are_neither_lost_nor_missed():
    driver = plain_driver()
    crowd(driver, MARK, 300, size=100)
    driver.fork(b"", b"@old")
    steps = 0
    for request in (upkeep.purge([MARK], False), upkeep.wipe()):
        for _ in steps_on(driver.volume, request):
            steps += 1
            put(driver, b"file%d" % steps, Data("noise", 3000, steps))
            if request.command.name == "purge":
                put(driver, b"%s/new%d" % (MARK, steps), MARK * 500)
                driver.fork(b"", b"@%d" % steps)
                if steps % 2:
                    driver.delete_tree(b"@%d" % steps)
    assert steps > 8
    assert MARK not in driver.volume.store.io.data
    assert len(tree_state(driver.tree(b""))) == 1 + steps
    assert not problems_of(driver.volume)


def test_a_purge_that_is_cancelled_or_refused_changes_nothing(monkeypatch):
    driver = plain_driver()
    crowd(driver, b"goes", 200, size=100)
    driver.fork(b"", b"@old")
    fs, before = driver.volume, volume_state(driver.volume)
    with Job(steps_on(fs, upkeep.purge([b"goes"], False))) as job:
        next(step for step in job if any(fs.batch.catalog.records(Kind.DRAFT)))
    with fails_with(errno.ENOENT):
        purge(driver, b"goes", b"typo")
    monkeypatch.setattr(removal, "_PATIENCE_SECONDS", 0)
    for other_job in (fs.using(fs.main), Draft(fs, fs.main)):
        with other_job, fails_with(errno.EBUSY):
            purge(driver, b"goes")
    for path in (b"/", b"goes/..", b".snapshots/old/goes", b".snapshots"):
        with fails_with(errno.EINVAL):
            plan(driver, path)
    assert volume_state(fs) == before
    assert not problems_of(fs)


def test_a_reader_keeps_its_state_and_the_purge_unfinished(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(wiper, "_PATIENCE_SECONDS", 0)
    image = tmp_path / "image"
    with fusefs.open(image, create=True, compress=False) as fs:
        (fs.root / "key").write_bytes(MARK * 20_000)
    words = ["purge", "--image", str(image), "key"]
    with fusefs.open(image, readonly=True) as reader:
        assert main([*words, "-y"]) == 1
        assert "a reader has an earlier state open" in capfd.readouterr().err
        assert (reader.root / "key").read_bytes() == MARK * 20_000
    assert main(words) == 0
    assert MARK not in image.read_bytes()


def test_what_a_fork_rests_on_is_refused_and_the_rest_is_purged_beside_it(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    origin, fork = str(tmp_path / "origin"), str(tmp_path / "fork")
    with fusefs.open(origin, create=True, compress=False) as fs:
        (fs.root / "shared").write_bytes(b"shared" * 5000)
    assert main(["fork", "create", origin, fork, "--name", "job"]) == 0
    with fusefs.open(origin) as fs:
        (fs.root / "key").write_bytes(MARK * 5000)
    assert main(["purge", "--image", origin, "shared", "key", "-y"]) == 1
    assert "the fork 'job' depends on" in capfd.readouterr().err
    assert main(["purge", "--image", fork, "shared", "-y"]) == 1
    assert "fork fill" in capfd.readouterr().err
    assert main(["purge", "--image", origin, "key", "-y"]) == 0
    assert MARK not in Path(origin).read_bytes()
    with fusefs.open(fork) as fs:
        assert (fs.root / "shared").read_bytes() == b"shared" * 5000
        (fs.root / "own").write_bytes(MARK * 5000)
    capfd.readouterr()
    assert main(["du", fork, "--json"]) == 0
    sizes = {it["path"]: it["live_bytes"] for it in json.loads(capfd.readouterr().out)}
    assert sizes["own"] > 50_000 > 1000 > sizes.get("shared", 0)


def test_a_tree_over_a_folder_of_the_host_is_refused(tmp_path):
    driver = plain_driver()
    run(driver, lazy.start_lazy(b"trial", bytes(tmp_path)))
    put(driver, b"staged", MARK, b"trial")
    with fails_with(errno.ENOTSUP):
        purge(driver, b"staged")
    with fails_with(errno.ENOTSUP):
        run(driver, upkeep.log_deleted(b".branches/trial", False))


def test_no_object_of_a_bucket_has_the_bytes_once_its_grace_period_is_over():
    with closing(MemoryBucket()) as bucket:
        driver = Driver(Options(compress=False).create(bucket.open(create=True)))
        for number in range(3):  # Most of each pack stays in use.
            put(driver, b"stays%d" % number, Data("noise", 1_500_000, number))
            put(driver, b"key", MARK * 9000)
            driver.fork(b"", b"@%d" % number)
        purge(driver, b"key")
        assert not problems_of(driver.volume)
        driver.volume.close()
        bucket.collect()
        assert not any(MARK in data for data in bucket.objects.values())


def test_a_full_image_can_be_purged():
    driver = plain_driver(can_punch=False)
    driver.volume.store.layers.blocks.pool.cap_pages = 1536
    put(driver, b"download", MARK)
    for number in range(20):
        put(driver, b"file%d" % number, Data("noise", 3000, number))
        driver.fork(b"", b"@%d" % number)
    with fails_with(errno.ENOSPC):
        for number in range(1000):
            driver.write(b"", b"download", number * 60_000, MARK * 6000)
    purge(driver, b"download")
    assert MARK not in driver.volume.store.io.data
    put(driver, b"room", Data("noise", 2 << 20))


def test_a_cut_leaves_all_or_nothing_and_the_same_purge_finishes_it():
    driver, rng = plain_driver(), random.Random(0)
    leak(driver)
    driver.volume.close()
    io = FaultyPageIO(bytes(driver.volume.store.io.data), can_punch=False)
    driver = Driver(open_volume(io))
    before = volume_state(driver.volume)
    for _ in steps_on(driver.volume, upkeep.purge([MARK], False)):
        driver.volume.checkpoint()
    run(driver, upkeep.wipe())
    after, seen = volume_state(driver.volume), Counter()
    assert MARK not in io.cut_now(fate=Fate.DROP_ALL)
    for cut in io.cuts():
        if io.events[cut.position - 1].kind != "sync" and rng.randrange(6):
            continue  # scripts/powercut cuts everywhere.
        image = cut.image(rng, rng.choice(list(Fate)))
        assert not problems_in(image), cut.position
        again = Driver(open_volume(FaultyPageIO(image, record=False, can_punch=False)))
        state, is_unfinished = volume_state(again.volume), plan(again, MARK)["is_unfinished"]
        assert state == after if is_unfinished else state in (before, after)
        seen[state == after, is_unfinished] += 1
        if is_unfinished:
            run(again, upkeep.wipe())
        assert state == before or MARK not in again.volume.store.io.data, cut.position
    assert seen[False, False] and seen[True, True]
