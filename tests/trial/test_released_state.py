"""Trials, keeps and journals that a released version stored."""

import os
import subprocess
import sys

from tests import releases
from tests.cli.running import run_cli
from tests.trial.conftest import shell
from tests.trial.operations import contents

KILLED_KEEP = """
import os, sys
from fusefs.cli import main
from fusefs.trial.state import State
State.save = lambda *_: os._exit(7)
main(["trial", "keep", "-C", sys.argv[1]])
"""


@releases.since("1.1")
def test_a_releases_journal_is_settled_its_trial_kept_and_its_keep_undone(project, release):
    shell(project.path, "git init -q; echo 1 > a; echo 1 > b; git add .; git commit -qm first")
    start = contents(project.path, times=False)
    for words in (
        ["--keep", "--", "sh", "-c", "echo 2 > a; git commit -qam second"],
        ["--", "sh", "-c", "echo 3 > a; mkdir d; mv b d/b"],
    ):
        run_cli("run", "-C", project.path, *words, **release)
    kept = contents(project.path)
    command = [sys.executable, "-c", KILLED_KEEP, project.path]
    killed = subprocess.run(command, cwd=release["cwd"], env=os.environ | release["env"])
    assert killed.returncode == 7
    assert (project.path / "d/b").exists()
    assert project.trial("list") == 0
    assert contents(project.path) == kept
    assert project.trial("keep") == 0
    assert shell(project.path, "cat a d/b") == "3\n1\n"
    assert project.trial("undo") == project.trial("undo") == 0
    assert contents(project.path, times=False) == start
    assert project.names() == ["2", "1"]
