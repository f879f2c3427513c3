"""Going back through keeps, and the times that a build then sees."""

import os

from fusefs.trial.keeping import keeper, times
from fusefs.trial.keeping.staging import Clock
from tests.trial.conftest import shell


def in_order_of_time(folder):
    stamps = {path.stat().st_mtime_ns: path.name for path in folder.iterdir()}
    return [stamps[stamp] for stamp in sorted(stamps)]


def test_undo_goes_back_keep_by_keep_and_what_force_overwrote_outlives_that(project, monkeypatch):
    monkeypatch.setattr(keeper, "MAX_KEEPS", 3)
    for number in range(4):
        shell(project.begin(), f"echo {number} > file")
        if not number:
            shell(project.path, "echo precious > file")
        assert project.trial("keep", "--force") == 0
    for number in (2, 1, 0):
        assert project.trial("undo") == 0
        assert (project.path / "file").read_text() == f"{number}\n"
    assert project.trial("undo") == 1
    assert project.names() == ["overwritten", "4", "3", "2"]
    assert project.trial("keep", "overwritten") == 0
    assert (project.path / "file").read_text() == "precious\n"


def test_undo_leaves_later_work_in_a_folder_that_the_keep_made(project):
    shell(project.begin(), "mkdir -p d/e d/f; echo 1 > d/e/kept")
    assert project.trial("keep") == 0
    shell(project.path, "echo mine > d/e/mine")
    assert project.trial("undo") == 0
    assert shell(project.path, "find d").split() == ["d", "d/e", "d/e/mine"]


def test_undoing_a_fetch_leaves_the_commits_before_and_after_it(project, tmp_path):
    commit = "git commit -q --allow-empty -m"
    shell(project.path, f"git init -q; {commit} first; git clone -q . ../up; cd ../up; {commit} up")
    shell(project.begin(), f"git fetch -q {tmp_path}/up; echo 1 > file")
    shell(project.path, f"{commit} earlier")
    assert project.trial("keep") == 0
    shell(project.path, "git merge -q FETCH_HEAD -m later")
    assert project.trial("undo") == 0
    log = shell(project.path, "git fsck; git log --format=%s; ls")
    assert sorted(log.split()) == ["earlier", "first", "later", "up"]


def test_times_move_forward_in_their_order(project):
    shell(project.path, "for f in 3 1 2; do echo old > $f; touch -d @$f $f; done")
    shell(project.begin(), "for f in 1 2 3; do echo new > $f; touch -d @$((9 - f)) $f; done")
    shell(project.path, "touch built")
    assert project.trial("keep") == 0
    assert in_order_of_time(project.path) == ["built", "3", "2", "1"]
    shell(project.path, "touch built")
    assert project.trial("undo") == 0
    (project.path / "edited").touch()
    assert in_order_of_time(project.path) == ["built", "1", "2", "3", "edited"]


def test_undoing_a_rename_leaves_the_files_time(project):
    shell(project.path, "echo 1 > photo; touch -d @5 photo")
    shell(project.begin(), "mv photo renamed")
    assert project.trial("keep") == project.trial("undo") == 0
    assert os.stat(project.path / "photo").st_mtime == 5


def test_where_ticks_are_long_the_oldest_times_share_one():
    second = 10**9
    moved = times.forward([*range(6), 200 * second], Clock(100 * second, second))
    assert [moved[it] // second for it in sorted(moved)] == [101, 101, 101, 102, 103, 104]


def test_a_forced_undo_says_that_its_trial_has_the_whole_keep(project, capsys):
    shell(project.path, "touch paper")
    shell(project.begin(), "rm paper; echo 1 > file")
    assert project.trial("keep") == 0
    shell(project.path, "echo mine > file")
    assert project.trial("undo", "--force") == 0
    assert "with the keep's other changes unless you give --path" in capsys.readouterr().err
    assert project.trial("keep", "overwritten", "--path", "file") == 0
    assert shell(project.path, "cat paper file") == "mine\n"


def test_a_keep_of_nothing_does_not_take_the_work_in_the_steps_for_good(project):
    shell(project.begin(), "echo work > file")
    assert project.trial("rollback", "--to", "start") == project.trial("keep") == 0
    assert project.names() == []
    assert project.trial("recover") == project.trial("rollback", "--to", "before-rollback-1") == 0
    assert project.trial("keep") == 0
    assert (project.path / "file").read_text() == "work\n"


def test_a_step_taken_after_a_partial_keep_has_that_part_again_once_it_is_undone(project):
    shell(project.begin(), "echo 1 > first; echo 2 > second")
    assert project.trial("keep", "--path", "first") == 0
    assert project.trial("snapshot", "--label", "between") == project.trial("undo") == 0
    assert not (project.path / "first").exists()
    assert project.trial("rollback", "--to", "between") == project.trial("keep") == 0
    assert shell(project.path, "cat first second") == "1\n2\n"
