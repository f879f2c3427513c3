"""Keeping into folders that ignore case, or lack hard links or modes."""

import errno
import os
import shutil
import subprocess

import pytest

from tests.mount.mounts import need_root
from tests.trial.conftest import Project, shell


@pytest.fixture
def caseless(project, tmp_path):
    """Its modes and owners are fixed, too."""
    need_root()
    if not shutil.which("lowntfs-3g"):
        pytest.skip("ntfs-3g is not installed")
    shell(tmp_path, "truncate -s 8M disk; mkntfs -FQq disk; lowntfs-3g -o ignore_case disk project")
    made = Project(project.path)
    try:
        yield made
    finally:
        made.release()
        subprocess.run(["umount", project.path], check=True)


def test_a_host_that_ignores_case_gets_a_right_keep_or_a_refusal(caseless, capsys):
    shell(caseless.path, "mkdir src; echo 1 > src/a; echo 2 > readme")
    shell(caseless.begin(), "mv src SRC; mv readme README; echo 3 > New")
    assert caseless.trial("keep") == 0
    assert shell(caseless.path, "cat SRC/a README New") == "1\n2\n3\n"
    assert caseless.trial("undo") == 0
    assert shell(caseless.path, "cat src/a readme; ls -A") == "1\n2\nreadme\nsrc\n"
    for line in ("echo 1 > x; echo 2 > X", "mkdir Src; mv src/a Src"):
        shell(caseless.begin(), line)
        assert caseless.trial("keep", "--force") == 1
        assert "another name for the same" in capsys.readouterr().err
        assert shell(caseless.path, "cat src/a; ls -A") == "1\nreadme\nsrc\n"


def test_a_host_without_hard_links_takes_edits_and_renames(project, monkeypatch, capsys):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", refuse)
    shell(project.path, "echo 1 > a; echo 1 > b; touch -d @5 a")
    shell(project.begin(), "echo 2 > a; touch -d @5 a; mv b c")
    assert project.trial("keep") == 0
    assert shell(project.path, "cat a c; ls -A") == "2\n1\na\nc\n"
    assert project.trial("undo") == 0
    shell(project.begin(), "echo 1 > x; ln x y")
    assert project.trial("keep") == 1
    assert "no hard link" in capsys.readouterr().err
    assert shell(project.path, "cat a b; ls -A") == "1\n1\na\nb\n"
