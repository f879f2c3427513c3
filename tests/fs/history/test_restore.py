"""What a restore does about times, databases and renames, and what a promotion says."""

import warnings
from unittest.mock import Mock

import pytest

import fusefs
from fusefs.cli import main
from fusefs.fs.history import units

SQLITE = b"SQLite format 3\0"


@pytest.fixture
def fs(image):
    with fusefs.open(image) as volume, warnings.catch_warnings(action="error"):
        yield volume
    assert main(["fsck", str(image)]) == 0


def write(root, **files):
    for name, data in files.items():
        (root / name.replace("_", "-")).write_bytes(data)


def contents(root):
    return {path.name.replace("-", "_"): path.read_bytes() for path in root.iterdir()}


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return "\n".join(str(warning.message) for warning in caught)


def test_times_go_back_with_a_warning_or_forward_in_their_order(fs):
    def times():
        return {path.name: path.stat().st_mtime_ns for path in fs.root.iterdir()}

    write(fs.root, older=b"1", z=b"1", a=b"1", same=b"1")
    for order, name in enumerate(["older", "z", "a", "same"], 1):
        (fs.root / name).utime(ns=(order, order))
    then = times()
    fs.snapshot("s")
    write(fs.root, a=b"2", z=b"2")
    assert "time of 2 files went back" in said(fs.restore, "/", snapshot="s")
    assert times() == then
    write(fs.root, a=b"2", z=b"2")
    latest = max(times().values())
    fs.restore("/", snapshot="s", touch=True)
    now = times()
    assert then["older"] == now["older"] < latest < now["z"] < now["a"] < now["same"]


def test_undoing_a_restore_warns_of_its_old_time_too(fs):
    write(fs.root, source=b"1")
    fs.snapshot("first")
    write(fs.root, source=b"2")
    fs.snapshot("second")
    for snapshot in ("first", "second"):
        assert "a build may miss" in said(fs.restore, "source", snapshot=snapshot)


@pytest.mark.parametrize("snapshot", [None, "s"])
@pytest.mark.parametrize(
    ("then", "now", "path"),
    [
        ({"db": SQLITE}, {"db": SQLITE, "db_wal": b"2", "db_shm": b"2"}, "db"),
        ({"db": SQLITE, "db_wal": b"1"}, {"db": SQLITE + b"2"}, "db"),
        ({"db": SQLITE, "db_wal": b"1"}, {"db": SQLITE + b"2", "db_wal": b"2"}, "db-wal"),
        ({"db": SQLITE, "db_journal": b"1"}, {}, "db"),
        ({"db": b"sealed", "db_wal": b"1"}, {"db": b"sealed", "db_wal": b"2"}, "db"),
    ],
)
def test_a_database_comes_back_with_its_side_files(fs, then, now, path, snapshot):
    write(fs.root, **then)
    fs.snapshot("s")
    for old in list(fs.root.iterdir()):
        old.unlink()
    write(fs.root, **now)
    assert "same database" in said(fs.restore, path, snapshot=snapshot)
    assert contents(fs.root) == then


def test_a_diary_is_no_side_file(fs):
    write(fs.root, travel=b"1")
    fs.snapshot("s")
    write(fs.root, travel=b"2", travel_journal=b"2")
    fs.restore("travel", touch=True)
    assert contents(fs.root) == {"travel": b"1", "travel_journal": b"2"}


def test_an_open_database_is_refused_and_another_writer_is_named(fs):
    write(fs.root, db=SQLITE, log=b"1")
    fs.snapshot("s")
    write(fs.root, db_wal=b"2", log=b"2")
    with (fs.root / "db").open("r+b"), pytest.raises(OSError, match="database open"):
        fs.restore("/", snapshot="s")
    assert contents(fs.root)["db_wal"] == b"2" and list(fs.snapshots()) == ["s"]
    with (fs.root / "log").open("ab", buffering=0) as log:
        assert "/log was open for writing" in said(fs.restore, "log")
        with pytest.raises(OSError, match="open it again"):
            log.write(b"lost")


def test_a_rename_with_one_end_outside_is_told(fs):
    for folder in "abc":
        (fs.root / folder).mkdir()
    write(fs.root / "a", x=b"1")
    write(fs.root / "b", y=b"1", z=b"1")
    fs.snapshot("s")
    for old, new in (("a/x", "b/x"), ("b/y", "c/y"), ("b/z", "b/w")):
        (fs.root / old).rename(fs.root / new)
    first, second = said(fs.restore, "b", snapshot="s").split("\n")
    assert first.startswith("/a/x had been renamed to /b/x, and is now in neither place")
    assert second.startswith("/b/y had been renamed to /c/y, which stays")
    fs.rollback(list(fs.snapshots())[-1])
    fs.restore("a", "b", "c", snapshot="s")


def test_promoting_names_the_work_of_the_main_tree_and_each_deletion(fs):
    write(fs.root, **dict.fromkeys(["edited", "both", "deleted", "moved", "own", "dropped"], b"1"))
    fs.snapshot("s")
    write(fs.branch("harmless"), own=b"2", new=b"2")
    fs.promote("harmless")
    branch = fs.branch("b")
    write(fs.root, edited=b"2", both=b"2", added=b"2")
    write(branch, both=b"3", own=b"3", more=b"3")
    (branch / "dropped").unlink()
    (fs.root / "deleted").unlink()
    (fs.root / "moved").rename(fs.root / "renamed")
    lines = said(fs.promote, "b").split("\n  ")[1:]
    assert [(line.split(",")[0], line.split(",")[1].split()[-1]) for line in lines] == [
        ("added", "gained"),
        ("both", "changed"),
        ("deleted", "deleted"),
        ("edited", "changed"),
        ("renamed", "renamed"),
        ("dropped", "lacks"),
    ]


def test_promoting_names_the_files_whose_writers_it_cuts_off(fs):
    write(fs.root, log=b"1")
    fs.branch("b")
    with (fs.root / "log").open("ab"):
        assert said(fs.promote, "b").startswith("/log was open for writing")


@pytest.mark.parametrize(("has_base", "verb"), [(True, "has"), (False, "may have")])
def test_promoting_a_fork_of_a_snapshot_names_what_came_after_that(fs, monkeypatch, has_base, verb):
    monkeypatch.setattr("fusefs.fs.history.bases.are_recorded", lambda _: has_base)
    write(fs.root, both=b"1")
    fs.snapshot("s")
    write(fs.root, both=b"2", added=b"2")
    write(fs.branch("b", snapshot="s"), both=b"3", more=b"3")
    assert said(fs.promote, "b").count(f"which the main tree {verb}") == 2


def test_a_files_names_are_compared_once_however_many_they_are(fs, monkeypatch):
    write(fs.root, first=b"1")
    for number in range(20):
        (fs.root / str(number)).hardlink_to(fs.root / "first")
    fs.snapshot("s")
    for number in range(20):
        (fs.root / str(number)).unlink()
    monkeypatch.setattr(units, "renames", renames := Mock(wraps=units.renames))
    fs.restore("/", snapshot="s")
    assert (fs.root / "first").stat().st_nlink == 21 and renames.call_count == 1
