"""Keeping gives what running directly would, and never loses what changed in the folder."""

import os
import random
import socket
import subprocess

import pytest

from fusefs.host import linux
from fusefs.trial.image import refresh
from fusefs.trial.keeping.apply import FolderEdit
from tests.mount.mounts import need_root
from tests.trial.conftest import shell
from tests.trial.operations import contents, paths_in, shake, without_times

SEEDS = range(*map(int, os.environ.get("FUSEFS_TRIAL_SEEDS", "0:6").split(":")))


def test_generated_changes_are_kept_exactly_and_undone_exactly(project, tmp_path):
    twin = tmp_path / "twin"
    twin.mkdir()
    for seed in SEEDS:
        for folder in (project.path, twin):
            shake(folder, f"folder {seed}", 15)
        before, copy = contents(project.path), project.begin()
        assert contents(copy) == before, seed
        for folder in (copy, twin):
            shake(folder, seed, 25)
        after = contents(copy)
        assert contents(project.path) == before, seed
        assert project.trial("keep") == 0, seed
        assert contents(project.path) == after, seed
        assert contents(project.path, times=False) == contents(twin, times=False), seed
        assert project.trial("undo") == 0, seed
        assert contents(project.path, times=False) == without_times(before), seed
        assert project.trial("keep") == 0, seed
        assert contents(project.path, times=False) == without_times(after), seed


def without_links(described):
    return {path: (*item[:3], *item[4:]) for path, item in described.items()}


def test_whatever_both_sides_did_a_refusal_changes_nothing_and_a_keep_can_be_undone(project):
    outcomes = set()
    shake(project.path, "start", 60)
    for seed in SEEDS:
        copy = project.begin()
        base = without_links(contents(copy, times=False))
        shake(copy, seed, 8)
        shake(project.path, f"folder {seed}", 8)
        before, tried = contents(project.path), without_links(contents(copy, times=False))
        ours = without_links(contents(project.path, times=False))
        outcomes.add(code := project.trial("keep"))
        for path in {*base, *tried}:
            old, mine, other = (it.get(path) for it in (base, ours, tried))
            assert code or old in (mine, other) or mine == other, (seed, path)
        if code:
            assert contents(project.path) == before, seed
            assert project.trial("keep", "--force") == 0, seed
        kept = without_links(contents(project.path, times=False))
        for path in {*base, *tried, *ours, *kept}:
            if tried.get(path) != base.get(path):
                assert kept.get(path) == tried.get(path), (seed, path)
            elif not code:
                assert kept.get(path) == ours.get(path), (seed, path)
        if tried != base:
            assert project.trial("undo") == 0, seed
            assert without_links(contents(project.path, times=False)) == ours, seed
            assert project.trial("discard") == 0
    assert outcomes == {0, 1}


def test_keeping_path_by_path_ends_as_keeping_all_does(project):
    shake(project.path, "start", 60)
    for seed in SEEDS[::3]:
        copy = project.begin()
        shake(copy, seed, 20)
        after = without_links(contents(copy, times=False))
        for path in random.Random(seed).sample(paths_in(copy)[1:] * 3, 3):
            if project.trial("keep", f"--path=./{os.fsdecode(path)}") == 0:
                assert without_links(contents(project.path, times=False))[path] == after[path]
        assert not project.names() or project.trial("keep") == 0, seed
        assert without_links(contents(project.path, times=False)) == after, seed


def test_after_keeping_a_part_only_the_rest_is_a_change(project, capsys):
    shell(project.path, "mkdir src; echo 1 > src/a; echo 1 > b")
    shell(project.begin("work"), "mv src lib; echo 2 > b")
    assert project.trial("keep", "--path", "typo") == 1
    assert project.trial("keep", "--path", "lib", "--path", str(project.path / "src")) == 0
    assert shell(project.path, "cat lib/a b; ls") == "1\n1\nb\nlib\n"
    capsys.readouterr()
    assert project.trial("diff") == 0
    assert capsys.readouterr().out == "M\tb\n"
    shell(project.begin("work"), "echo 3 > lib/a")
    assert project.trial("keep") == 0
    assert shell(project.path, "cat lib/a b") == "3\n2\n"
    assert project.names() == []


@pytest.mark.parametrize("name", ["file", "folder/new"])
def test_a_conflict_is_listed_and_stops_everything(project, capsys, name):
    shell(project.path, "mkdir folder; echo 1 > file")
    shell(project.begin(), "echo 2 > file; rmdir folder; echo 2 > other")
    (project.path / name).write_text("mine")
    before = contents(project.path)
    assert project.trial("keep") == 1
    assert f"conflict\t{name}\t" in capsys.readouterr().err
    assert contents(project.path) == before


def test_undo_spares_a_later_edit(project):
    shell(project.begin(), "echo 1 > file")
    assert project.trial("keep") == 0
    shell(project.path, "echo mine > file")
    assert project.trial("undo") == 1
    assert (project.path / "file").read_text() == "mine\n"
    assert project.trial("undo", "--force") == 0
    assert os.listdir(project.path) == []
    assert project.trial("undo") == 1
    assert project.trial("keep", "overwritten") == 0
    assert (project.path / "file").read_text() == "mine\n"


def test_an_edit_that_keeps_size_and_mtime_is_seen(project):
    shell(project.path, "echo 1 > file; touch -d @5 file")
    shell(project.begin("first"), "echo 2 > file; touch -d @5 file")
    shell(project.path, "echo 3 > file; touch -d @5 file")
    assert project.trial("keep") == 1
    shell(project.path, "echo 4 > file; touch -d @5 file")
    assert (project.begin() / "file").read_text() == "4\n"


def test_a_file_is_read_only_once_its_clock_tick_is_over(project, monkeypatch):
    file = project.path / "file"
    file.write_text("1")
    now_ns = file.stat().st_ctime_ns
    monkeypatch.setattr(refresh, "time", type("Clock", (), {"time_ns": lambda: now_ns}))
    refresh.time.sleep = lambda seconds: seconds >= 0.01 and file.write_text("2")
    assert (project.begin() / "file").read_text() == "2"


def test_a_second_run_copies_only_what_changed(project):
    shell(project.path, "mkdir d; echo 1 > d/same; echo 1 > d/edited")
    first = project.begin()
    shell(project.path, "echo 2 > d/edited")
    second = project.begin()
    assert (first / "d/same").stat().st_ctime_ns == (second / "d/same").stat().st_ctime_ns
    assert [(copy / "d/edited").read_text() for copy in (first, second)] == ["1\n", "2\n"]


def test_a_renamed_file_stays_the_same_file(project, tmp_path):
    shell(project.path, "mkdir d; echo 1 > d/file; ln d/file ../outside")
    shell(project.begin(), "mv d e; chmod 600 e/file")
    assert project.trial("keep") == 0
    assert (project.path / "e/file").samefile(tmp_path / "outside")


@pytest.mark.parametrize("moment", ["before", "during"])
def test_no_symlink_is_followed_out_of_the_folder(project, tmp_path, monkeypatch, moment):
    shell(project.path, "mkdir d ../outside; echo 1 > d/a; echo 1 > d/b; cp -p d/* ../outside")
    shell(project.begin(), "echo 2 > d/a; rm d/b; echo 2 > d/c; chmod 700 d")
    outside, carry_out = contents(tmp_path / "outside"), FolderEdit.carry_out

    def swap_first(*arguments):
        shell(project.path, "rm -r d; ln -s ../outside d")
        return arguments and carry_out(*arguments)

    with monkeypatch.context() as patch:
        if moment == "during":
            patch.setattr(FolderEdit, "carry_out", swap_first)
        else:
            swap_first()
        assert project.trial("keep") == 1
    assert project.trial("keep", "--force") == 0
    assert shell(project.path, "cat d/*") == "2\n2\n"
    assert contents(tmp_path / "outside") == outside


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("can_exchange", [True, False])
@pytest.mark.parametrize("line", ["echo mine > z", "echo mine > new", "echo mine > d/file"])
def test_an_edit_in_the_last_instant_survives(project, monkeypatch, line, can_exchange):
    shell(project.path, "mkdir d; echo 1 > a; echo 1 > z")
    shell(project.begin(), "echo 2 > a; echo 2 > z; echo 2 > new; rmdir d")
    carry_out, expected = FolderEdit.carry_out, {}

    def edit_first(*arguments):
        shell(project.path, line)
        found = contents(project.path, times=False).items()
        expected.update(item for item in found if not item[0].startswith(b".fusefs"))
        carry_out(*arguments)

    monkeypatch.setattr(FolderEdit, "carry_out", edit_first)
    if not can_exchange:
        monkeypatch.setattr(linux, "rename", lambda *_: False)
    assert project.trial("keep") == 1
    assert contents(project.path, times=False) == expected


def test_mounts_and_sockets_are_named_and_never_deleted(project, monkeypatch):
    need_root()
    shell(project.path, "mkdir -p d/disk; echo 1 > d/file; mount -t tmpfs tmpfs d/disk")
    try:
        shell(project.path, "echo precious > d/disk/file")
        monkeypatch.chdir(project.path)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind("d/socket")
        shell(project.begin(), "rm -r d")
        assert [line.split()[0] for line in project.warnings] == ["d/disk", "d/socket"]
        assert project.trial("keep") == 0
        shell(project.begin(), "mkdir d/disk; echo other > d/disk/file")
        assert project.trial("keep", "--force") == 1
        assert shell(project.path, "ls d; cat d/disk/file") == "disk\nsocket\nprecious\n"
    finally:
        subprocess.run(["umount", project.path / "d/disk"], check=True)


@pytest.mark.parametrize(
    "start", ["git init -q", "git init -q --object-format=sha256; git config index.version 4"]
)
def test_a_refreshed_git_index_is_no_conflict(project, start):
    shell(project.path, f"{start}; echo 1 > a; echo 1 > ab; git add .; git commit -qm first")
    shell(project.begin(), "echo 2 > a; git commit -qam second")
    index = (project.path / ".git/index").read_bytes()
    shell(project.path, "touch -d @5 ab; git status")
    assert (project.path / ".git/index").read_bytes() != index
    assert project.trial("keep") == 0
    assert shell(project.path, "git status -s; git log --format=%s") == "second\nfirst\n"
    shell(project.path, "touch -d @6 ab; git status")
    assert project.trial("undo") == 0
    assert shell(project.path, "git status -s; git log --format=%s; git fsck") == "first\n"


def test_a_trial_that_only_looked_at_git_leaves_the_folders_commits_alone(project):
    shell(project.path, "git init -q; echo 1 > a; echo 1 > b; git add .; git commit -qm first")
    shell(project.begin(), "git status; echo 2 > a")
    shell(project.path, "echo 2 > b; git commit -qam mine")
    assert project.trial("keep") == 0
    assert shell(project.path, "git status -s; git log --format=%s") == " M a\nmine\nfirst\n"


def test_histories_that_diverged_are_never_mixed(project, capsys):
    shell(project.path, "git init -q; echo 1 > a; git add .; git commit -qm first")
    copy = project.begin()
    shell(copy, "git checkout -qb theirs; echo 2 > a; git commit -qam second")
    shell(project.path, "git branch mine")
    assert project.trial("keep") == 1
    assert "conflict\t.git\t" in capsys.readouterr().err
    assert project.trial("keep", "--force", "--path", ".git/refs") == 1
    before, tried = contents(project.path, times=False), contents(copy, times=False)
    assert project.trial("keep", "--force") == 0
    assert contents(project.path, times=False) == tried
    assert project.trial("undo") == 0
    assert contents(project.path, times=False) == before


def test_force_replaces_a_folder_that_stands_at_the_old_name_of_a_new_link(project):
    shell(project.path, "echo 1 > a")
    shell(project.begin(), "ln a b")
    shell(project.path, "rm a; mkdir a; echo mine > a/file")
    assert project.trial("keep") == 1
    assert project.trial("keep", "--force") == project.trial("undo") == 0
    assert shell(project.path, "ls; cat a/file") == "a\nmine\n"
