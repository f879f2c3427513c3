"""What belongs together is kept and undone together, or not at all."""

import mmap
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial

import pytest

from fusefs.fs.tree import repositories
from fusefs.host import writers
from fusefs.trial.keeping.apply import FolderEdit
from tests.trial.conftest import shell
from tests.trial.operations import contents


def commit_and_die(path, script):
    """That leaves the commit in the -wal file."""
    code = (
        "import os, sqlite3, sys; (db := sqlite3.connect(sys.argv[1])).executescript(sys.argv[2])"
    )
    subprocess.run([sys.executable, "-Sc", f"{code}; os._exit(0)", path, script], check=True)


def query(path, line):
    with closing(sqlite3.connect(path)) as database:
        return [row[0] for row in database.execute(line)]


def tables(path):
    assert query(path, "pragma integrity_check") == ["ok"]
    return query(path, "select name from sqlite_master order by name")


def test_a_database_and_its_side_files_come_from_one_side(project, capsys):
    path = project.path / "app.db"
    query(path, "pragma journal_mode=wal")
    query(project.begin() / "app.db", "create table trial(x)")
    commit_and_die(path, "create table mine(x)")
    assert project.trial("keep") == 1
    assert "conflict\tapp.db\t" in capsys.readouterr().err
    assert project.trial("keep", "--force") == 0
    assert tables(path) == ["trial"]
    assert project.trial("undo") == 0
    assert tables(path) == ["mine"]


def test_side_files_go_with_their_database_and_later_ones_stop_an_undo(project):
    path = project.path / "app.db"
    commit_and_die(project.begin() / "app.db", "pragma journal_mode=wal; create table trial(x)")
    assert project.trial("keep", "--path", "app.db") == 0
    assert tables(path) == ["trial"]
    query(project.begin() / "app.db", "create table second(x)")
    shell(project.path, "touch app.db-wal; echo reader > app.db-shm")
    assert project.trial("keep") == 0
    commit_and_die(path, "create table mine(x)")
    assert project.trial("undo") == 1
    assert tables(path) == ["mine", "second", "trial"]


def test_a_file_that_is_being_written_is_never_replaced(project, capsys, monkeypatch):
    shell(project.path, "echo old > log; ln log ../other; echo old > db")
    shell(project.begin(), "echo new > log; echo new > db-journal")
    before = contents(project.path)
    for name in ("log", "../other", "db"):
        with open(project.path / name, "a"):
            assert project.trial("keep", "--force") == 1
        assert f"(pid {os.getpid()})" in capsys.readouterr().err
    with monkeypatch.context() as patch, open(project.path / "log", "a"):
        patch.setattr(writers, "processes_writing", lambda _: {})  # As for another user's.
        assert project.trial("keep") == 1
    assert contents(project.path) == before
    with open(project.path / "log"):
        assert project.trial("keep") == 0
    with open(project.path / "log", "a"):
        assert project.trial("undo", "--force") == 1


def test_a_shared_mapping_counts_as_writing(tmp_path):
    (path := tmp_path / "file").write_text("data")
    with open(path, "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    for name in os.listdir("/proc/self/fd"):  # Python's mapping holds a descriptor of its own.
        if os.path.realpath(f"/proc/self/fd/{name}") == str(path):
            with open(os.devnull) as null:
                os.dup2(null.fileno(), int(name))
    with mapping:
        assert writers.processes_writing({b"file": path.stat()}) == {b"file": {os.getpid()}}
    assert not writers.processes_writing({b"file": path.stat()})


def test_a_file_that_is_opened_in_the_last_instant_is_put_back(project, monkeypatch):
    shell(project.path, "echo old > log")
    shell(project.begin(), "echo new > log")
    carry_out, opened = FolderEdit.carry_out, []

    def open_first(*arguments):
        opened.append(os.open(project.path / "log", os.O_WRONLY | os.O_APPEND))
        carry_out(*arguments)

    monkeypatch.setattr(FolderEdit, "carry_out", open_first)
    assert project.trial("keep") == 1
    os.write(opened[0], b"later\n")
    os.close(opened[0])
    assert (project.path / "log").read_text() == "old\nlater\n"


def test_a_path_brings_the_other_ends_of_its_renames(project, capsys):
    shell(project.path, "mkdir d; for f in a b x d/f d/g; do echo $f > $f; done")
    shell(project.begin(), "mv b c; mv a b; mv x y; echo more >> y; mv d e; echo 1 > rest")
    for path, expected in [
        ("a", "b:a c:b d/f:d/f d/g:d/g x:x"),
        ("x", "b:a c:b d/f:d/f d/g:d/g y:x y:more"),
        ("d/f", "b:a c:b d/g:d/g e/f:d/f y:x y:more"),
        ("e", "b:a c:b e/f:d/f e/g:d/g y:x y:more"),
    ]:
        assert project.trial("keep", "--path", path) == 0
        assert "also kept" in capsys.readouterr().err
        assert sorted(shell(project.path, "grep -r .").split()) == sorted(expected.split())
    assert not (project.path / "d").exists()


def test_a_path_that_deletes_a_file_names_what_may_be_its_copy(project, capsys):
    shell(project.path, "echo 1 > x")
    shell(project.begin(), "cp x y; rm x")
    assert project.trial("keep", "--path", "x") == 0
    assert "deleted x, and left y in the trial" in capsys.readouterr().err


def test_the_other_name_of_a_kept_hard_link_is_not_called_deleted(project, capsys):
    shell(project.path, "echo 1 > a; ln a b")
    shell(project.begin(), "echo 2 >> a")
    assert project.trial("keep", "--path", "a") == 0
    assert "deleted" not in capsys.readouterr().err
    assert shell(project.path, "cat a b") == "1\n2\n1\n"


def test_a_full_path_may_reach_the_folder_through_a_symlink(project):
    (link := project.path.with_name("link")).symlink_to(project.path)
    shell(project.begin(), "touch chosen other")
    assert project.trial("keep", "--path", str(link / "chosen")) == 0
    assert shell(project.path, "ls") == "chosen\n"


def test_a_file_that_both_sides_renamed_is_a_conflict(project):
    shell(project.path, "echo 1 > a")
    shell(project.begin(), "mv a b")
    shell(project.path, "mv a c")
    assert project.trial("keep") == 1


@pytest.mark.parametrize("version", [2, 4])
def test_a_split_index_says_what_the_whole_one_does(project, version):
    def staged():
        return repositories.staged(partial(read, project.path / ".git"))

    def read(folder, name):
        return (folder / os.fsdecode(name)).read_bytes()

    shell(project.path, f"git init -q; git config index.version {version}; seq 300 | xargs touch")
    shell(project.path, "git config splitIndex.maxPercentChange 100; git add .")
    shell(project.path, "git update-index --split-index")
    shell(project.path, "rm 1*; echo 1 > 77; echo 1 > new; touch -d @5 2*; git add -A")
    split = staged()
    assert b"link" in (project.path / ".git/index").read_bytes()
    shell(project.path, "git update-index --no-split-index")
    assert split == staged()
    names = [name.decode() for name, _ in split.entries]
    assert names == shell(project.path, "git ls-files").split()
