"""Steps within a trial, a second way into it, and taking back a discard."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fusefs.cli import main
from fusefs.commands.trees import list_trees
from fusefs.control import target
from fusefs.host import mount_table
from fusefs.trial import steps
from fusefs.trial.running import channel
from fusefs.trial.state import ledger
from tests.cli.running import COMMAND, TIMEOUT_SECONDS, command_line
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.mount.mounts import need_root
from tests.trial.conftest import GIT, shell

FUSEFS = shlex.join(COMMAND)


def listed(project, capfd, *words):
    capfd.readouterr()
    assert project.trial(*words, "--json") == 0
    return json.loads(capfd.readouterr().out)


def labels(project, capfd):
    return [step["label"] for step in listed(project, capfd, "log")]


def changes(project, capfd, *words):
    return [it["status"] + it["path"] for it in listed(project, capfd, "diff", *words)]


def trees(project, kind):
    return [it["name"] for it in target.run(project.state.image, list_trees(kind))]


def test_a_rollback_returns_to_a_step_and_can_be_taken_back(project, capfd):
    shell(project.path, "echo 0 > a; echo 0 > b")
    copy = project.begin("t")
    shell(copy, "echo 1 > a")
    assert project.trial("snapshot", "--label", "good") == 0
    shell(copy, "rm b; echo 2 > c")
    assert changes(project, capfd, "--since", "good") == ["Db", "Ac"]
    assert project.trial("rollback", "--to", "typo") == 1
    assert "has no step 'typo'" in capfd.readouterr().err
    assert project.trial("rollback", "--to", "good") == 0
    saved, said = capfd.readouterr()
    assert f"--to {saved.strip()}" in said
    assert shell(copy, "ls; cat a") == "a\nb\n1\n"
    project.begin("other")  # It sweeps.
    assert project.trial("rollback", "t", "--to", "start") == 0
    assert changes(project, capfd, "t") == []
    assert project.trial("rollback", "t", "--to", saved.strip()) == 0
    assert project.trial("keep", "t") == 0
    assert shell(project.path, "ls; cat a c") == "a\nc\n1\n2\n"


def test_a_rollback_past_an_update_does_not_undo_the_folders_work(project, capfd):
    shell(project.path, "echo 0 > a; echo 0 > b")
    shell(project.begin("t"), "echo trial > a")
    assert project.trial("snapshot") == 0
    shell(project.path, "echo folder > b")
    assert project.trial("update") == 0
    assert project.trial("rollback", "--to", "1") == 0
    assert changes(project, capfd) == ["Ma"]
    assert project.trial("keep") == 0
    assert shell(project.path, "cat a b") == "trial\nfolder\n"


def test_only_the_last_steps_without_a_label_stay(project, capfd, monkeypatch):
    monkeypatch.setattr(steps, "MAX_UNNAMED", 2)
    project.begin()
    for words in (["--label", "x"], ["--label", "y"], [], [], ["--label", "y"], []):
        assert project.trial("snapshot", *words) == 0
    assert labels(project, capfd) == ["x", "3", "y", "4"]
    assert sum(name.startswith(b"step") for name in trees(project, "snapshot")) == 4
    assert project.trial("discard", "--now") == 0
    assert trees(project, "snapshot") == trees(project, "branch") == []


def test_a_discarded_trial_comes_back_with_its_steps_for_a_while(project, capfd, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_DISCARDED", 2)
    for name in "abc":
        shell(project.begin(name), f"echo {name} > file")
        assert project.trial("snapshot", "--label", name) == project.trial("discard") == 0
    assert listed(project, capfd, "list") == []
    assert [it["name"] for it in listed(project, capfd, "list", "--all")] == ["b", "c"]
    assert len(trees(project, "branch")) == 2
    assert project.trial("recover", "a") == 1
    project.begin("b")
    assert project.trial("recover", "b") == 0
    assert (project.names(), labels(project, capfd)) == (["b", "1"], ["b"])
    assert project.trial("keep") == 0
    assert (project.path / "file").read_text() == "b\n"
    assert project.trial("discard", "b") == project.trial("discard", "c", "--now") == 0
    assert [it["name"] for it in listed(project, capfd, "list", "--all")] == ["b"]
    monkeypatch.setattr(ledger, "DISCARDED_DAYS", 0)
    assert project.trial("recover", "b") == 1


def test_a_mounted_trial_can_be_edited_until_it_is_unmounted(project, tmp_path, capfd):
    shell(project.begin("t"), "echo 1 > file")
    project.release()
    view = tmp_path / "view"
    view.mkdir()
    (view / "mine").touch()
    assert project.trial("mount", "t", str(view)) == 1
    assert project.trial("mount", "t", str(project.path / "inside")) == 1
    (view / "mine").unlink()
    assert project.trial("mount", "t", str(view)) == 0
    shell(view, "echo 2 >> file")
    assert project.trial("keep") == project.trial("discard") == 1
    assert f"fusefs unmount {view}" in capfd.readouterr().err
    assert main(["unmount", f"{view}/"]) == 0
    assert (os.listdir(view), mount_table.at(project.state.mount_point)) == ([], None)
    assert project.trial("keep") == 0
    assert (project.path / "file").read_text() == "1\n2\n"


def test_a_command_takes_its_own_steps_and_nothing_else(project, capfd):
    project.begin("other")
    script = f"""
        mkdir sub; cd sub; echo 1 > a; {FUSEFS} trial snapshot --label one
        rm a; {FUSEFS} trial diff --since one
        {FUSEFS} trial rollback --to one; cat a
        if {FUSEFS} trial keep || {FUSEFS} trial snapshot other; then exit 1; fi
        cd ..; rm -r sub; exit 3
    """
    done = project.run("--", "sh", "-ec", script, code=3)
    assert done.stdout == "one\nD\tsub/a\nbefore-rollback-1\n1\n"
    # It ends with no change, but its steps hold work.
    assert [it["exit_status"] for it in listed(project, capfd, "list")] == [None, 3]
    assert project.trial("rollback", "--to", "one") == 0
    project.run("--from", "1", "--name", "next", "--", "sh", "-c", "cp sub/a b")
    assert changes(project, capfd, "next") == ["Ab", "Asub", "Asub/a"]
    assert changes(project, capfd, "1") == ["Asub", "Asub/a"]
    assert os.listdir(project.path) == []


def test_the_hook_of_the_manual(project, tmp_path, monkeypatch, capfd):
    page = (Path(__file__).parents[2] / "docs/guides/coding-tool.md").read_text()
    script = re.search(r"step-sh <<'END'\n(.*?)^END", page, re.S | re.M)[1]
    for name, text in (("fusefs", f'#!/bin/sh\nexec {FUSEFS} "$@"'), ("step-sh", script)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    project.begin("mounted")
    project.run("--", "sh", "-ec", "step-sh -c 'touch a'; step-sh -c 'touch b'")
    assert changes(project, capfd, "--since", "2") == ["Ab"]


@pytest.fixture
def start(project):
    """Starts a run, which makes a file, and ends when its input does."""
    started = []

    def begin(name, *flags):
        line = f"echo 1 > {name}; echo ready; cat"
        words = [*COMMAND, "run", "--name", "t", *flags, "--", "sh", "-c", line]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(subprocess.Popen(words, cwd=project.path, **pipes))
        assert started[-1].stdout.readline() == b"ready\n"
        return started[-1]

    yield begin
    for run in started:
        if run.returncode is None:
            run.communicate(timeout=TIMEOUT_SECONDS)


def test_a_second_run_joins_and_nothing_is_kept_until_both_have_ended(project, start, capfd):
    first = start("first", "--keep", "--snapshot-every", "1s")
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not labels(project, capfd):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    second = start("second")
    program = (
        "import sys; before = set(sys.modules); from fusefs.cli import main; assert main() == 0; "
        "print(*sys.modules.keys() - before)"
    )
    words = [sys.executable, "-c", program, "trial", "snapshot", "-C", project.path, "--label=x"]
    label, *loaded = subprocess.check_output(words, text=True).split()
    assert label == "x" and not {"argparse", "json", "fusefs.trial.state"} & set(loaded)
    for address in channel.addresses_of(str(project.path)):
        assert channel.call(address, ["", "", "", "discard"]) is None
    assert b"nothing was kept" in first.communicate(timeout=TIMEOUT_SECONDS)[1]
    assert (first.returncode, project.trial("keep")) == (1, 1)
    assert b"A\tfirst\nA\tsecond\n" in second.communicate(timeout=TIMEOUT_SECONDS)[1]
    assert channel.addresses_of(str(project.path)) == []
    capfd.readouterr()
    assert project.trial("keep") == 0
    assert "half done" not in capfd.readouterr().err
    assert sorted(os.listdir(project.path)) == ["first", "second"]


def test_a_guarded_user_rolls_back_the_home_folder_and_reviews_it(run_isolated):  # noqa: F811
    identity = " ".join(f"{name}={value}" for name, value in GIT.items())
    output = run_isolated(f"""
        export {identity}
        as_user sh -ec '
            mkdir -p repository/project papers secrets; touch papers/a secrets/key
            echo 1 > .bashrc; cd repository; git init -qb main; git commit -qm One --allow-empty
        '
        cd repository/project
        as_user $FUSEFS run --lazy --hide ~/secrets -- sh -ec '
            echo 2 > ~/.bashrc; echo 2 > new; git commit -qm Two --allow-empty
            $FUSEFS trial snapshot --label good; rm -r ~/papers new; cd /
            $FUSEFS trial rollback --to good; ls ~/papers; ls ~/secrets; rm -r ~/papers
        ' < /dev/null 2> ~/../said
        grep -o '.*made commit' ~/../said
        as_user $FUSEFS trial mount 1 ~/view; as_user cat ~/view/new
        as_user $FUSEFS unmount ~/view
        as_user $FUSEFS trial keep --outside --exclude '~/papers' --exclude .git
        cat new ~/.bashrc; ls ~/papers
    """)
    assert output.splitlines() == [
        *("good", "before-rollback-1", "a", "~/repository/.git: made commit"),
        *("2", "2", "2", "a"),
    ]


def test_a_trial_that_filled_the_disk_can_be_rolled_back_and_kept(project, tmp_path):
    need_root()
    shell(tmp_path, "mkdir -p state; mount -t tmpfs -o size=24m tmpfs state")
    try:
        step = shlex.join(command_line("trial", "snapshot", "--label", "good"))
        project.run("sh", "-c", f"echo 1 > a; {step}; head -c 30M /dev/urandom > big", code=1)
        assert project.trial("rollback", "--to", "good") == 0
        assert project.trial("keep") == 0
        assert os.listdir(project.path) == ["a"]
    finally:
        subprocess.run(["umount", tmp_path / "state"], check=True)
