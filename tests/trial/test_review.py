"""Looking at a trial, and choosing what to keep of it."""

import json
import os
import pty
import shlex
import subprocess

import pytest

from fusefs.cli.trial import choosing
from tests.cli.running import COMMAND, TIMEOUT_SECONDS
from tests.trial.conftest import shell

REPOSITORY = """
    git init -qb main; printf 'build/\\n*.o\\n.env\\n' > .gitignore; echo 1 > a; echo 1 > .env
    mkdir build; echo 1 > build/tracked; echo 1 > build/old
    git add .; git add -f build/tracked; git commit -qm First
    git switch -qc old; git commit -q --allow-empty -m Precious; git switch -q main
"""


def output(project, capfd, *words):
    capfd.readouterr()
    assert project.trial(*words) == 0
    return capfd.readouterr().out


def test_commits_stand_in_for_the_files_of_a_repository(project, capfd, tmp_path):
    shell(project.path, REPOSITORY)
    planted = f"touch {tmp_path}/planted"
    line = f"""
        git branch -qD old; git switch -qc new; echo 2 > a; git commit -qam Second; git tag v1
        git pack-refs --all; echo '{planted}' > .git/hooks/post-index-change
        for key in core.fsmonitor core.pager gpg.program; do git config $key '{planted}'; done
    """
    shell(project.begin(), line)
    lines = output(project, capfd, "diff", "--commits").splitlines()
    assert lines[:3] == ["M\t.git/config", "A\t.git/hooks/post-index-change", "M\ta"]
    told = [[word for word in it.split()[1:] if len(word) != 7] for it in lines[3:]]
    assert [" ".join(words) for words in told[:6]] == [
        "lost commit Precious",
        "lost branch old, which was at",
        "made commit Second",
        "made branch new at",
        "made tag v1 at",
        "switched to branch new",
    ]
    assert "D\t.git/refs/heads/old\n" in output(project, capfd, "diff")
    assert output(project, capfd, "diff", "--gitignore").splitlines() == lines
    assert not (tmp_path / "planted").exists()


def test_what_git_ignores_is_folded_but_no_deletion(project, capfd):
    shell(project.path, REPOSITORY)
    line = "rm build/old; echo 2 | tee .env build/tracked b x.o; mkdir build/new; cd build/new"
    shell(project.begin(), f"{line}; touch 1 2")
    assert output(project, capfd, "diff", "--gitignore").splitlines() == [
        *("A\tb", "D\tbuild/old", "M\tbuild/tracked"),
        *("ignored by git: M .env", "ignored by git: A build/new/  (2 files)"),
        "ignored by git: A x.o",
    ]
    assert "x.o" not in output(project, capfd, "diff", "--gitignore", "--patch")


def test_what_is_excluded_stays_in_the_trial(project, capfd):
    shell(project.path, "mkdir gone moved; touch gone/a gone/b.log moved/c; echo 1 > moved/d.log")
    line = """
        rm -r gone; mkdir -p new/logs; touch new/e new/logs/f
        git init -q; git commit -q --allow-empty -m First
        mv moved there; echo 2 | tee there/c there/d.log
    """
    shell(project.begin(), line)
    assert project.trial("keep", "--exclude", "*") == 1
    assert project.trial("keep", "--exclude", "*.log") == 1
    assert "a rename ties what you chose to" in capfd.readouterr().err
    patterns = ("*.log", "logs/", "there")
    assert project.trial("keep", *(f"--exclude={it}" for it in patterns)) == 0
    found = shell(project.path, "find * -type f | sort; ls .git/logs/HEAD").split()
    assert found == ["gone/b.log", "moved/c", "moved/d.log", "new/e", ".git/logs/HEAD"]
    assert project.trial("keep") == 0
    found = shell(project.path, "find * -type f | sort").split()
    assert found == ["new/e", "new/logs/f", "there/c", "there/d.log"]


@pytest.fixture
def answers(monkeypatch):
    given = []

    def ask(question, **_):
        subject, answer = given.pop(0)
        assert question.startswith(f"{subject}\n")
        return answer() if callable(answer) else answer

    monkeypatch.setattr(choosing, "ask", ask)
    monkeypatch.setattr(choosing, "can_ask", lambda: True)
    yield given
    assert not given


def test_files_are_chosen_one_by_one(project, answers):
    shell(project.path, "echo 1 > a; echo 1 > b")
    shell(project.begin(), "echo 2 > a; rm b; mkdir many; cd many; touch $(seq 10 21)")
    answers += [("M\ta", "y"), ("D\tb", "q")]
    assert project.trial("keep", "-i") == 1

    def meanwhile():
        assert project.trial("snapshot") == project.trial("rollback", "--to", "1") == 0
        return "a"

    answers += [("M\ta", meanwhile)]
    assert project.trial("keep", "-i") == 1
    answers += [("M\ta", "what"), ("M\ta", "y"), ("D\tb", "n"), ("A\tmany  (12 files)", "s")]
    answers += [("A\tmany/10", "n"), ("A\tmany/11", "y"), ("A\tmany/12", "o")]
    assert project.trial("keep", "-i") == 0
    assert shell(project.path, "cat a b; ls many") == "2\n1\n11\n"


def test_the_list_gives_sizes_and_says_what_is_stale(project, capfd):
    shell(project.path, f"{REPOSITORY} echo 1 > b")
    shell(project.begin("early"), "echo 2 > a; rm b; touch c d")
    shell(project.path, "git status; touch temporary; rm temporary")
    row = output(project, capfd, "list").splitlines()[0].split("\t")
    assert row[2:] == ["waiting", "test", "-", "2 added, 1 modified, 1 deleted"]
    shell(project.path, "echo 3 > e")
    assert output(project, capfd, "list").splitlines()[0].endswith("\tstale")
    project.begin("late")
    rows = json.loads(output(project, capfd, "list", "--json"))
    assert [it["stale"] for it in rows] == [True, False]


def test_a_pager_gets_colour_and_holds_up_no_other_command(project, tmp_path):
    shell(project.begin(), "seq 100 > file")
    pager = f"{shlex.join(COMMAND)} trial snapshot && cat > {tmp_path}/paged"
    environment = os.environ | {"PAGER": pager, "TERM": "xterm", "NO_COLOR": ""}
    ours, terminal = pty.openpty()
    try:
        words = [*COMMAND, "trial", "diff", "--patch"]
        options = {"cwd": project.path, "env": environment, "timeout": TIMEOUT_SECONDS}
        subprocess.run(words, stdout=terminal, check=True, **options)
    finally:
        os.close(ours)
        os.close(terminal)
    assert "\033[32m+100\033[m\n" in (tmp_path / "paged").read_text()
