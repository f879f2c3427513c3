"""A TARGET that is only a part of what the command acts on."""

import os
import pty
import subprocess

import pytest

from tests.cli.running import TIMEOUT_SECONDS, command_line, run_cli


@pytest.fixture
def root(mounted):
    (mounted.path / "project").mkdir()
    run_cli("snapshot", "create", mounted.path, "old")
    run_cli("branch", "create", mounted.path, "try")
    (mounted.path / "new").write_text("new")
    return mounted.path


def test_in_a_branch_each_command_says_which_tree_it_means(root):
    branch = root / ".branches/try/project"
    assert "--branch try" in run_cli("snapshot", "create", branch, "s").stderr
    assert (root / ".snapshots/s/new").exists()
    assert "--branch try" in run_cli("branch", "create", branch, "b").stderr
    compared = run_cli("diff", branch, "old")
    assert (compared.stdout, ".branches/try as TO" in compared.stderr) == ("A\tnew\n", True)
    assert "--branch try" in run_cli("rollback", branch, "old").stderr
    assert not (root / "new").exists()


def test_a_branch_that_is_mounted_alone_is_such_a_place_too(root, mounted, mounts):
    mounted.unmount()
    branch = mounts.mount(mounted.image, "-o", "branch=try").path
    assert "--branch try" in run_cli("snapshot", "create", branch, "s").stderr
    assert run_cli("snapshot", "create", branch, "t", "--branch", "try").stderr == ""
    assert run_cli("rollback", branch, "old", "--branch", "try").stderr == ""


def test_nothing_is_said_when_the_target_is_the_whole(root, mounted):
    for target in (root, mounted.image):
        assert run_cli("diff", target, "old").stderr == ""
        assert run_cli("rollback", target, "old").stderr == ""


@pytest.mark.parametrize(
    ("typed", "flags", "code"), [(b"\n", [], 1), (b"y\n", [], 0), (b"", ["--yes"], 0)]
)
def test_a_terminal_is_asked_before_a_folder_takes_the_whole_tree_back(typed, flags, code, root):
    ours, theirs = pty.openpty()
    try:
        os.write(ours, typed)
        words = command_line("rollback", root / "project", "old", *flags)
        done = subprocess.run(words, stdin=theirs, stderr=theirs, timeout=TIMEOUT_SECONDS)
        assert b"not only project" in os.read(ours, 4096)
    finally:
        os.close(ours)
        os.close(theirs)
    assert (done.returncode, (root / "new").exists()) == (code, bool(code))


def test_a_name_with_no_target_inside_a_mount_is_told_how_to_say_it(mounted):
    words = command_line("snapshot", "create", "monday")
    done = subprocess.run(words, cwd=mounted.path, capture_output=True, text=True)
    assert done.returncode == 1 and "`fusefs snapshot create . NAME`" in done.stderr
    assert not list((mounted.path / ".snapshots").iterdir())
