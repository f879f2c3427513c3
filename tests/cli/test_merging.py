"""`branch merge` and `branch update` on a live mount."""

import json
import subprocess

import pytest

from fusefs.cli import main
from tests.cli.running import command_line, run_cli

TEXT = "".join(f"line {number}\n" for number in range(12))


@pytest.fixture
def trees(mounted):
    root = mounted.path
    (root / "d").mkdir()
    for name in ("a", "d/f", "gone"):
        (root / name).write_text(TEXT)
    run_cli("branch", "create", root, "b")
    (root / "a").write_text(TEXT.replace("line 2", "main"))
    return root, root / ".branches/b"


def failure(*words):
    done = subprocess.run(command_line(*words), capture_output=True, text=True)
    assert done.returncode == 1
    return done


def test_a_merge_reaches_what_the_kernel_has_cached(trees):
    root, branch = trees
    (branch / "a").write_text(TEXT.replace("line 9", "branch"))
    (branch / "d").rename(branch / "e")
    (branch / "gone").unlink()
    (root / "d/new").write_text("new")
    assert run_cli("branch", "list", root).stdout.split("\t")[3:] == ["3 ahead", "2 behind\n"]
    plan = run_cli("branch", "merge", root, "b", "-n").stdout
    assert plan == "M\ta  (merged)\nR\td\te\nD\tgone\n"
    assert not (root / "e").exists()
    with (root / "gone").open() as held, (branch / "log").open("w"):
        assert "branch" not in (root / "a").read_text()
        kept = run_cli("branch", "merge", root, "b").stdout.strip()
        assert held.read() == TEXT
    assert (root / "a").read_text() == TEXT.replace("line 2", "main").replace("line 9", "branch")
    assert sorted(path.name for path in root.rglob("*")) == ["a", "e", "f", "log", "new"]
    run_cli("rollback", root, kept)
    assert (root / "d/new").exists()


def test_a_conflict_says_what_happened_and_what_to_run(trees):
    root, branch = trees
    (branch / "a").unlink()
    said = failure("branch", "merge", root, "b").stderr
    assert "conflict\ta\tthe main tree changed it, and branch 'b' deleted it\n" in said
    assert f"`fusefs branch update {root} b`" in said
    facts = json.loads(failure("branch", "update", root, "b", "--json").stdout)
    assert [(it["path"], it["kind"]) for it in facts["conflicts"]] == [("a", "deleted")]
    assert "a.fusefs-conflict" in failure("branch", "merge", root, "b", "--theirs").stderr
    (branch / "a.fusefs-conflict").unlink()
    run_cli("branch", "merge", root, "b")
    assert not (root / "a").exists()


def test_a_copy_has_the_bases_too(trees, tmp_path):
    root, branch = trees
    (branch / "a").write_text(TEXT.replace("line 9", "branch"))
    copy = tmp_path / "copy.img"
    for _ in range(2):
        stream = run_cli("send", root, "--all", text=False).stdout
        subprocess.run(command_line("receive", copy), input=stream, check=True)
    run_cli("branch", "merge", copy, "b")
    assert {"main", "branch"} <= {*run_cli("cat", copy, "a").stdout.split()}
    run_cli("fsck", copy)


def test_a_merge_says_where_it_may_not_be_what_was_meant(trees, capsys):
    root, branch = trees

    def said(*words):
        assert main([str(it) for it in words]) == 0
        return capsys.readouterr().err

    said("snapshot", "create", root, "late")
    with (branch / "log").open("w", buffering=1) as log:
        log.write("half\n")
        assert "log is open for writing" in said("branch", "merge", root, "b")
    said("rollback", root, "late")
    assert "fusefs:" not in said("branch", "merge", root, "b")
    said("branch", "create", root, "rescue")
    said("rollback", root, "late")
    assert "undid work that both sides had, as in log" in said("branch", "merge", root, "rescue")
    assert "newer than the start" in said("branch", "merge", root, "b", "--base", "late")
