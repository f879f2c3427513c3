"""A long change shows whole and at once, and loses nothing that was done beside it."""

import random
import stat

import pytest

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import clone
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree import copy
from fusefs.fs.tree import draft as drafting
from fusefs.fs.tree.catching_up import ClashError
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.users import NOBODY
from fusefs.jobs import finish
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.crash.faulty_io import FaultyPageIO
from tests.model.driver import Data, Driver, attempt, problems_of
from tests.model.generator import TREE_WEIGHTS, Generator, Scale
from tests.model.state import tree_state

FOLDER = stat.S_IFDIR | 0o700
SMALL = Scale(write_bytes=100_000, file_bytes=300_000, files=60, trees=3)


@pytest.fixture(autouse=True)
def _short_steps(monkeypatch):
    monkeypatch.setattr(drafting, "_ITEMS_PER_STEP", 4)
    monkeypatch.setattr(copy, "_STEP_BYTES", 2 * copy._WRITE_BYTES)


class InDraft(Driver):
    def __init__(self, volume, change):
        super().__init__(volume)
        self._draft = change.files

    def tree(self, tree):
        return self._draft


def merge(change, **options):
    finish(change.catch_up())
    return change.publish(change._source, NOBODY, **options)


def looks(tree):
    return {path: seen[:4] for path, seen in tree_state(tree).items()}


def looks_by_number(tree):
    return {seen.number: seen[:4] for seen in tree_state(tree).values()}


def drafts_of(volume):
    return list(volume.batch.catalog.records(Kind.DRAFT))


@pytest.mark.parametrize("seed", range(12))
def test_a_clone_beside_random_work_is_the_source_as_it_was(new_driver, seed):
    driver, alone = new_driver(), new_driver()
    weights = {"reopen": 0, "restore": 0, "delete_tree": 0, "chmod": 0}
    generator = Generator(random.Random(seed), alone, SMALL, weights)

    def work(count):
        for _ in range(count):
            operation = generator.operation()
            assert attempt(driver, operation) == attempt(alone, operation)

    work(150)
    for each in (driver, alone):
        each.fork(b"", b"source")
        for number in range(10):
            each.create(b"source", b"more %d" % number)
    expected = looks(driver.tree(b"source"))
    source, place = driver.inode(b"source", b""), driver.entry(b"", b"the copy")
    pauses = 0
    for _ in clone.clone(driver.volume, *source, *place, 0, 0):
        assert b"the copy" not in looks(driver.volume.main)
        work(3)
        pauses += 1
    found = looks(driver.volume.main)
    copy = {path: found.pop(path) for path in list(found) if path.startswith(b"the copy")}
    assert {path[len(b"the copy/") :] or b".": seen for path, seen in copy.items()} == expected
    assert found == looks(alone.volume.main)
    assert pauses > 3 and not drafts_of(driver.volume)
    for each in (driver, alone):
        each.release_all()


def test_random_work_on_both_sides_merges_soundly_or_changes_nothing(new_driver):
    outcomes = []
    for seed in range(120):
        rng, driver = random.Random(seed), new_driver()
        weights = dict.fromkeys([*TREE_WEIGHTS, "reopen", "copy_range"], 0)
        generator = Generator(rng, driver, SMALL, weights)
        for _ in range(60):
            attempt(driver, generator.operation())
        base, old_files = looks(driver.volume.main), looks_by_number(driver.volume.main)
        with Draft(driver.volume, driver.volume.main) as change:
            inside = InDraft(driver.volume, change)
            for _ in range(12):
                name = (operation := generator.operation())[0]
                if name in ("create", "make", "link", "unlink", "rmdir", "write", "truncate"):
                    attempt(inside, operation)
            for _ in range(6):
                attempt(driver, generator.operation())
            ours, theirs = looks(change.files), looks(driver.volume.main)
            their_files = looks_by_number(driver.volume.main)
            for path, seen in tree_state(change.files).items():
                # The draft's new name for an old file shows what the tree has done to that file.
                if base.get(path) != seen[:4] == old_files.get(seen.number):
                    ours[path] = their_files.get(seen.number, seen[:4])
            try:
                merge(change)
            except ClashError:
                outcomes.append("clash")
                assert looks(driver.volume.main) == theirs
            else:
                outcomes.append("merged")
                found = looks(driver.volume.main)
                for path in ours.keys() | theirs.keys() | found.keys():
                    sides = {side.get(path) for side in (ours, theirs)} - {base.get(path)}
                    assert found.get(path) in (sides or {base.get(path)}), (seed, path)
        assert not drafts_of(driver.volume) and not problems_of(driver.volume)
        driver.release_all()
    assert outcomes.count("merged") > 30 and outcomes.count("clash") > 5


@pytest.mark.parametrize("seed", range(8))
def test_any_clash_is_settled_soundly_with_the_old_state_kept(new_driver, seed):
    rng, driver, clashes = random.Random(seed), new_driver(), 0
    weights = dict.fromkeys([*TREE_WEIGHTS, "reopen", "copy_range"], 0)
    weights |= {"mkdir": 10, "rename": 15}
    generator = Generator(rng, driver, Scale(5000, 20_000, 25, 1), weights)
    main = driver.volume.main
    for _ in range(10):
        for _ in range(30):
            attempt(driver, generator.operation())
        base = looks(main)
        with Draft(driver.volume, main, settles=True) as change:
            inside = InDraft(driver.volume, change)
            for path in rng.sample(sorted(base.keys() - {b"."}), min(2, len(base) - 1)):
                folder, _, name = path.rpartition(b"/")
                if find(writer := ImageWriter(change.files), path):
                    finish(copy.remove(writer, find(writer, folder), name))
            for _ in range(30):
                if (operation := generator.operation())[0] in ("create", "make", "link", "chmod"):
                    attempt(inside, operation)
            for _ in range(3):
                for _ in range(10):
                    attempt(driver, generator.operation())
                finish(change.catch_up())
            theirs = looks(main)
            kept = merge(change, keep_as="kept-").kept_as
            clashes += change.has_clashed
        assert looks(driver.tree(b"@" + kept)) == theirs
        assert not drafts_of(driver.volume) and not problems_of(driver.volume)
    driver.release_all()
    assert clashes


@pytest.fixture
def folder(driver):
    driver.make(b"", b"d", FOLDER)
    driver.make(b"", b"d/empty", FOLDER)
    driver.create(b"", b"d/file")
    driver.write(b"", b"d/file", 0, Data("noise", 100_000))
    return driver


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("create", b"d/new"), ("create", b"d/new")),
        (("create", b"d/empty/new"), ("rmdir", b"d/empty")),
        (("rmdir", b"d/empty"), ("create", b"d/empty/new")),
        (("create", b"d/new"), ("chmod", b"d", 0o2700)),
        (("create", b"d/empty/new"), ("rename", b"d/empty", b"moved")),
        (("unlink", b"d/file"), ("write", b"d/file", 100_000, Data("text", 10))),
        (("link", b"d/file", b"other"), ("unlink", b"d/file")),
    ],
    ids=str,
)
def test_a_change_of_the_same_thing_clashes(folder, ours, theirs):
    with Draft(folder.volume, folder.volume.main) as change:
        getattr(InDraft(folder.volume, change), ours[0])(b"", *ours[1:])
        getattr(folder, theirs[0])(b"", *theirs[1:])
        expected = tree_state(folder.volume.main)
        with pytest.raises(ClashError):
            merge(change)
    assert tree_state(folder.volume.main) == expected


def test_a_replaced_file_lives_while_someone_who_opened_it_meanwhile_holds_it(folder):
    main = folder.volume.main
    number = folder.inode(b"", b"d/file")[1].number
    with Draft(folder.volume, main) as change:
        InDraft(folder.volume, change).unlink(b"", b"d/file")
        folder.hold(b"", b"d/file", 1)
        merge(change)
    assert main.inode(number).size == 100_000 and b"d/file" not in looks(main)
    folder.release(1)
    assert main.find(number) is None


@pytest.mark.parametrize("is_merged", [False, True])
def test_a_crash_leaves_all_of_it_or_none_and_no_litter(new_driver, is_merged):
    io = FaultyPageIO(record=False)
    driver = new_driver(io=io)
    driver.create(b"", b"old")
    with Draft(driver.volume, driver.volume.main) as change:
        inside = InDraft(driver.volume, change)
        inside.unlink(b"", b"old")
        inside.create(b"", b"new")
        driver.create(b"", b"beside")
        if is_merged:
            merge(change)
        driver.sync()
        image = bytes(io.data)
    with FileSystem.open(MemoryPageIO(image)) as volume:
        assert set(looks(volume.main)) == {b".", b"beside", b"new" if is_merged else b"old"}
        assert volume.main.files == 3 and not drafts_of(volume) and not problems_of(volume)
