"""A keep or an undo that is killed, or that fails, at any step."""

import errno
import itertools
import os
import signal
import subprocess

import pytest

from fusefs.host import linux
from fusefs.trial.keeping.staging import Staging
from fusefs.trial.state.state import FolderState
from tests.mount.mounts import need_root
from tests.trial.conftest import Project, shell
from tests.trial.operations import contents

START = "mkdir -p d/e; for f in a b c m d/e/f; do echo old $f > $f; done; ln a h"
CHANGE = "echo new > a; rm b; mkdir b; mv c b/c; rm -r d; ln -s a d; chmod 600 m; chmod 500 b"
CALLS = [
    *((os, name) for name in ("rename", "link", "unlink", "mkdir", "rmdir", "chmod", "utime")),
    (os, "pwrite"),
    (linux, "rename"),
]


def stop_at(step, stop, patch, *, is_repeated=False):
    """Call `stop` in place of that call among all that change something."""
    counter = itertools.count()

    def wrap(real):
        def call(*arguments, **options):
            if (count := next(counter)) == step or (is_repeated and count > step):
                stop()
            return real(*arguments, **options)

        return call

    for module, name in CALLS:
        patch.setattr(module, name, wrap(getattr(module, name)))
    return counter


def is_killed_at(step, project, *words):
    if not (pid := os.fork()):
        try:
            stop_at(step, lambda: os.kill(os.getpid(), signal.SIGKILL), pytest.MonkeyPatch())
            os._exit(project.trial(*words))
        finally:
            os._exit(99)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return bool(code)


def prepare(project):
    shell(project.path, START)
    copy = project.begin()
    shell(copy, CHANGE)
    return contents(project.path, times=False), contents(copy, times=False)


def check_all_or_nothing(project, was_waiting, start, before, after):
    """What is taken back has its very times again."""
    is_waiting = bool(project.names())
    assert contents(project.path, times=False) == (before if is_waiting else after)
    assert is_waiting != was_waiting or contents(project.path) == start
    return is_waiting


@pytest.mark.sweep(sample=0)
@pytest.mark.parametrize(
    ("verb", "lacking"), [("keep", None), ("undo", "exchange"), ("keep", "inode numbers")]
)
def test_a_kill_at_any_step_is_finished_or_taken_back(project, monkeypatch, verb, lacking):
    before, after = prepare(project)
    if lacking:
        monkeypatch.setattr(linux, "rename", lambda *_: False)
    if lacking == "inode numbers":
        monkeypatch.setattr(Staging, "has_numbers", lambda *_: False)
    outcomes = set()
    for step in itertools.count(step=5 if lacking == "inode numbers" else 1):
        if bool(project.names()) != (verb == "keep"):
            assert project.trial("undo" if verb == "keep" else "keep") == 0
        start = contents(project.path)
        if not is_killed_at(step, project, verb):
            break
        if lacking != "inode numbers":
            assert (project.path / "a").read_text() in ("old a\n", "new\n")
        is_killed_at(step % 11, project, "list")
        assert project.trial("list") == 0
        outcomes.add(check_all_or_nothing(project, verb == "keep", start, before, after))
    assert outcomes == {True, False} and step > 25


def test_a_merge_that_is_killed_is_finished_or_taken_back(project):
    shell(project.path, "seq 9 > a; mkdir d; echo 1 > d/f")
    shell(project.begin(), "sed -i s/1/trial/ a; mv d e")
    shell(project.path, "sed -i s/9/mine/ a; echo mine > d/new")
    before = contents(project.path, times=False)
    assert project.trial("keep", "--merge") == 0
    after, outcomes = contents(project.path, times=False), set()
    for step in itertools.count(step=5):
        assert project.names() or project.trial("undo") == 0
        start = contents(project.path)
        if not is_killed_at(step, project, "keep", "--merge"):
            break
        assert project.trial("list") == 0
        outcomes.add(check_all_or_nothing(project, True, start, before, after))
    assert outcomes == {True, False}


def test_an_update_that_is_killed_leaves_the_trial_as_it_was_or_updated(project, capsys):
    shell(project.path, "seq 9 > a")
    shell(project.begin(), "sed -i s/1/trial/ a")
    shell(project.path, "sed -i s/9/mine/ a; echo mine > new")
    for step in itertools.count():
        is_killed = is_killed_at(step, project, "update")
        assert project.trial("diff") == 0
        assert capsys.readouterr().out == "M\ta\n"
        if not is_killed:
            break
    assert step > 2 and project.trial("keep") == 0
    assert shell(project.path, "cat a new").split() == ["trial", *"2345678", "mine", "mine"]


@pytest.mark.sweep(sample=0)
def test_a_failure_at_any_step_leaves_all_or_nothing(project, monkeypatch):
    before, after = prepare(project)

    def fail():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for step in itertools.count():
        start = contents(project.path)
        with monkeypatch.context() as patch:
            counter = stop_at(step, fail, patch)
            code = project.trial("keep")
        if next(counter) <= step:
            break
        assert project.trial("list") == 0
        assert code or not project.names()
        check_all_or_nothing(project, True, start, before, after)
        assert project.names() or project.trial("undo") == 0
    assert step > 25


def test_what_is_edited_after_a_kill_is_not_taken_back(project, capsys):
    shell(project.path, "echo old > a; echo old > z")
    shell(project.begin(), "echo new > a; mkdir n; echo new > z")
    for step in itertools.count():
        assert is_killed_at(step, project, "keep")
        if (project.path / "n").exists():
            break
        assert project.trial("list") == 0
    shell(project.path, "echo mine >> a; echo mine > n/file")
    assert project.trial("list") == 0
    assert "a: it has changed since" in capsys.readouterr().err
    assert shell(project.path, "cat a n/file z .fusefs-keep-*/*") == "new\nmine\nmine\nold\nold\n"
    assert project.names() == ["overwritten", "1"]
    shell(project.path, "rm -r .fusefs-keep-*")
    assert project.trial("keep", "overwritten", "--force") == 0
    assert (project.path / "a").read_text() == "old\n"


def test_the_originals_come_back_though_the_staging_folder_was_cleaned_away(project, monkeypatch):
    before, _ = prepare(project)
    for has_numbers in (True, False):
        if not (pid := os.fork()):
            monkeypatch.setattr(Staging, "has_numbers", lambda *_, answer=has_numbers: answer)
            monkeypatch.setattr(FolderState, "save", lambda *_: os._exit(0))
            os._exit(1 + project.trial("keep"))
        assert os.waitpid(pid, 0)[1] == 0
        assert shell(project.path, "cat a; rm -r .fusefs-keep-*") == "new\n"
        assert project.trial("list") == 0
        found = contents(project.path, times=False)
        assert found | {b"h": None} == before | {b"h": None}  # It is no longer linked to "a".
        assert (project.path / "h").read_text() == "old a\n"
        assert project.names() == ["1"]


@pytest.mark.parametrize("first_step", [8, 30])
def test_no_number_of_signals_leaves_half_a_keep(project, first_step):
    before, after = prepare(project)
    if not (pid := os.fork()):
        try:
            numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
            signal.signal(signal.SIGINT, signal.SIG_DFL)

            def storm():
                if os.path.exists(project.state.journal):
                    for number in numbers:
                        signal.raise_signal(number)

            stop_at(first_step, storm, pytest.MonkeyPatch(), is_repeated=True)
            project.trial("keep")
        finally:
            os._exit(99)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGINT
    assert not os.path.exists(project.state.journal)
    assert project.names() == (["1"] if first_step == 8 else [])
    assert contents(project.path, times=False) == (before if project.names() else after)


def test_a_keep_that_fills_the_disk_changes_nothing_and_can_be_repeated(project, capsys):
    need_root()
    shell(project.path, "mkdir small; mount -t tmpfs -o size=256k tmpfs small")
    small = Project(project.path / "small")
    try:
        shell(small.path, "echo old > a")
        shell(small.begin(), "echo new > a; head -c 500000 /dev/urandom > large")
        before = contents(small.path)
        assert small.trial("keep") == 1
        assert "large: No space left" in capsys.readouterr().err
        assert contents(small.path) == before
        shell(project.path, "mount -o remount,size=1m small")
        assert small.trial("keep") == 0
        assert (small.path / "large").stat().st_size == 500000
    finally:
        small.release()
        subprocess.run(["umount", small.path], check=True)


def test_a_folder_too_large_for_the_state_is_refused_until_it_fits(project, tmp_path):
    need_root()
    shell(tmp_path, "mkdir -p state; mount -t tmpfs -o size=8m tmpfs state")
    try:
        shell(project.path, "echo 1 > a; head -c 10000000 /dev/urandom > large")
        assert "no room for the folder's copy" in project.run("rm", "a", code=1).stderr
        (project.path / "large").unlink()
        assert project.run("ls").stdout == "a\n"
    finally:
        subprocess.run(["umount", tmp_path / "state"], check=True)
