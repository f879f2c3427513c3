"""Commits that a trial and the folder both made."""

import os

import pytest

from tests.trial.conftest import shell
from tests.trial.operations import contents

START = """
git init -qb main; seq 9 > a; echo 1 > b; echo '*.o' > .gitignore; git add .; git commit -qm 0
"""
CHECK = "git fsck --strict 2>&1"


def working_files(top):
    found = contents(top).items()
    return {path: it for path, it in found if path.partition(b"/")[0] not in (b".git", b"")}


def test_commits_on_different_branches_both_arrive(project):
    shell(project.path, START)
    line = "git checkout -qb side; echo 2 > b; git commit -qam trial; git checkout -q main"
    shell(project.begin(), line)
    shell(project.path, "echo 10 >> a; git commit -qam mine")
    assert project.trial("keep") == 1
    assert project.trial("keep", "--merge") == 0
    said = shell(project.path, f"{CHECK}; git status -sb; git show -s --format=%s main side")
    assert said == "## main\nmine\ntrial\n"
    assert project.trial("undo") == 0
    assert shell(project.path, f"{CHECK}; git status -s; git branch") == "* main\n"


def test_a_branch_that_both_moved_becomes_two(project, capsys):
    shell(project.path, START)
    copy = project.begin("work")
    shell(copy, "git checkout -qb aside; git commit -q --allow-empty -m 1; git checkout -q main")
    shell(copy, "sed -i s/1/trial/ a; git commit -qam trial; git gc -q")
    shell(copy, "rm b; mkdir b; echo 1 > b/new; ln -s a link; echo 1 | tee x.o y.o; git add -f y.o")
    shell(project.path, "sed -i s/9/mine/ a; git commit -qam mine; echo dirty > untracked")
    for words in ([], ["--merge"]):
        assert project.trial("keep", *words) == 1
        assert "trial keep work --as-branch" in capsys.readouterr().err
    before, files = contents(project.path), working_files(project.path)
    for name in ("main", "main/x", "a..b", "-x", "HEAD", "", "a b", "x/", "@{-1}"):
        assert project.trial("keep", f"--as-branch={name}") == 1
    assert project.trial("keep", "--as-branch=x", "--path", "a") == 1
    assert contents(project.path) == before
    capsys.readouterr()
    assert project.trial("keep", "--as-branch", "try/it") == 0
    said = capsys.readouterr().err
    assert "cannot hold: x.o\n" in said and "only on aside\n" in said
    assert working_files(project.path) == files
    assert project.names() == ["work"]
    assert shell(project.path, f"{CHECK}; git status -s") == "?? untracked\n"
    assert shell(project.path, "git log --format=%s try/it^") == "trial\n0\n"
    changes = shell(project.path, "git diff --no-renames --name-status try/it^ try/it")
    assert changes == "D\tb\nA\tb/new\nA\tlink\nA\ty.o\n"
    shell(project.path, "git merge try/it -m both")
    assert shell(project.path, "cat a").split() == ["trial", *"2345678", "mine"]


def test_nothing_that_the_trial_planted_is_run(project, tmp_path):
    evidence, planted = tmp_path / "evidence", tmp_path / "planted"
    planted.write_text(f'#!/bin/sh\necho "$0 $*" >> {evidence}\ncat\n')
    planted.chmod(0o755)
    (tmp_path / "included").write_text(f"[core]\nfsmonitor = {planted}\n")
    shell(project.path, "printf '#!/bin/sh\\ntr a-z A-Z' > clean; chmod +x clean")
    shell(project.path, f"echo '*.up filter=up' > .gitattributes; {START}")
    shell(project.path, "git config filter.up.clean ./clean")
    copy = project.begin()
    shell(copy, "git init -q sub; cd sub; echo 1 > f; git add f; git commit -qm sub")
    shell(copy, "git add sub 2>&1; git commit -qm trial; echo 2 > sub/f; git init -q nested")
    keys = (
        "core.fsmonitor core.sshCommand core.pager core.editor core.alternateRefsCommand "
        "uploadpack.packObjectsHook filter.x.clean filter.x.process filter.up.clean gpg.program "
        "diff.external credential.helper"
    )
    hooks = "pre-commit post-commit post-index-change reference-transaction pre-auto-gc"
    for git in (".git", "sub/.git", "nested/.git"):
        shell(copy, f"for key in {keys}; do git config -f {git}/config $key {planted}; done")
        shell(copy, f"git config -f {git}/config include.path {tmp_path}/included")
        shell(copy, f"git config -f {git}/config commit.gpgSign true; mkdir -p {git}/hooks")
        shell(copy, f"for hook in {hooks}; do cp {planted} {git}/hooks/$hook; done")
    shell(copy, f"cp {planted} clean; echo 'b filter=x' | tee -a .gitattributes")
    shell(copy, "echo 2 > b; echo secret > s.up")
    config = (project.path / ".git/config").read_bytes()
    assert project.trial("keep", "--as-branch", "tried") == 0
    assert not evidence.exists()
    assert (project.path / ".git/config").read_bytes() == config
    assert shell(project.path, f"{CHECK}; git show tried:b tried:s.up") == "2\nSECRET\n"
    shell(copy, "git status < /dev/null > /dev/null 2>&1 || :")
    assert evidence.exists()


@pytest.mark.parametrize("how", ["alternates", "forgery"])
def test_objects_that_are_not_the_trials_own_make_no_branch(project, tmp_path, how):
    shell(project.path, START)
    shell(tmp_path, "git clone -q project other; cd other; echo 2 > b; git commit -qam private")
    copy, commit = project.begin(), shell(tmp_path / "other", "git rev-parse HEAD").strip()
    if how == "alternates":
        (copy / ".git/objects/info/alternates").write_text(f"{tmp_path}/other/.git/objects\n")
        shell(copy, f"git reset -q --hard {commit}")
    else:
        blob = shell(copy, "echo 2 > b; git commit -qam trial; git rev-parse HEAD:b HEAD:a").split()
        forged, source = (copy / ".git/objects" / it[:2] / it[2:] for it in blob)
        os.unlink(forged)
        forged.write_bytes(source.read_bytes())
    assert project.trial("keep", "--as-branch", "tried") == 1
    assert shell(project.path, f"{CHECK}; git branch") == "* main\n"


def test_a_file_is_never_committed_without_the_filter_that_the_trial_gave_it(project):
    shell(project.path, f"{START} git config filter.up.clean 'tr a-z A-Z'")
    shell(project.begin(), "echo 'key filter=up' > .gitattributes; echo secret > key")
    assert project.trial("keep", "--as-branch", "tried") == 1
    assert project.trial("keep", "--path", ".gitattributes") == 0
    assert project.trial("keep", "--as-branch", "tried") == 0
    assert shell(project.path, "git show tried:key") == "SECRET\n"


def test_an_update_lets_git_merge_the_folders_commits_in_the_trial(project, capsys):
    shell(project.path, START)
    shell(project.begin("work"), "echo 2 > b; git commit -qam trial")
    shell(project.path, "echo 10 >> a; git commit -qam mine")
    assert project.trial("update") == project.trial("keep") == 1
    assert capsys.readouterr().err.count("`git merge` each") == 2
    second = "main.fusefs-conflict"
    line = f"git commit -qam update; git merge -q {second} -m both; git branch -d {second}"
    shell(project.begin("work"), line)
    assert project.trial("keep") == 0
    said = shell(project.path, f"{CHECK}; git status -s; git log --format=%s")
    assert sorted(said.split()) == ["0", "both", "mine", "trial", "update"]


def test_a_file_that_the_trial_never_had_is_not_committed_as_deleted(project):
    shell(project.path, f"{START} mv a ../aside; rm .gitignore")
    shell(project.begin(), "rm b")
    shell(project.path, "mv ../aside a")
    assert project.trial("keep", "--as-branch", "it") == 0
    assert shell(project.path, "git diff --name-status main it") == "D\t.gitignore\nD\tb\n"
