"""`push`, `pull`, `fork list` and `fork delete`, with the fork and its origin mounted."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import fusefs
from fusefs.cli import main
from fusefs.cli.terminal import questions

TEXT = "".join(f"line {number}\n" for number in range(12))


@pytest.fixture
def run(capsys):
    def run(*words, code=0):
        assert main([str(word) for word in words]) == code, capsys.readouterr()
        return capsys.readouterr()

    return run


def test_a_mounted_fork_and_its_mounted_origin(mounted, mounts, tmp_path, run):
    theirs = mounted.path
    (theirs / "a").write_text(TEXT)
    run("fork", "create", mounted.image, tmp_path / "mine.img", "--name", "mine")
    mine = mounts.mount(tmp_path / "mine.img").path
    assert "nothing to push" in run("push", mine).err
    (mine / "a").write_text(TEXT.replace("line 1\n", "mine\n"))
    (theirs / "a").write_text(TEXT.replace("line 9", "theirs"))
    with open(mine / "log", "w", buffering=1) as log:
        log.write("one\n")
        refused = run("push", mine, code=1)
        assert "--merge settles it" in refused.out and "add --merge" in refused.err
        assert run("push", mine, "--merge", "-n").out == "M\ta  (merged)\nA\tlog\n"
        with open(theirs / "a", "a"):
            assert "open for writing" in run("push", mine, "--merge", code=1).err
        assert os.listdir(theirs) == ["a"]
        assert len(json.loads(run("push", mine, "--merge", "--json").out)["changes"]) == 2
        assert run("pull", mine, "-n").out == "M\ta\n"
        kept_as = run("pull", tmp_path / "mine.img").out.strip()
        log.write("two\n")
    both = TEXT.replace("line 1\n", "mine\n").replace("line 9", "theirs")
    assert (mine / "a").read_text() == (theirs / "a").read_text() == both
    assert "theirs" not in (mine / ".snapshots" / kept_as / "a").read_text()
    run("branch", "create", mine, "side")
    (mine / ".branches/side/b").write_text("aside")
    out, err = run("push", mine)
    assert out == "M\tlog\n" and "snapshot before-push-" in err and "branch 'side'" in err
    assert (theirs / "log").read_text() == "one\ntwo\n"
    assert "main tree" in run("push", mine / ".snapshots" / kept_as, code=1).err
    (listed,) = json.loads(run("fork", "list", theirs, "--json").out)
    assert (listed["name"], listed["slot"]) == ("mine", 4)
    assert "fork list" in run("fork", "delete", theirs, "mien", code=1).err


def test_jobs_push_through_the_daemon_at_once(mounted, run):
    def job(number):
        with fusefs.fork(mounted.image) as fs:
            (fs.root / "new").mkdir(exist_ok=True)
            (fs.root / f"new/{number}").write_text(str(number))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(job, range(8)))
    assert [(mounted.path / f"new/{it}").read_text() for it in range(8)] == [*"01234567"]
    assert run("fork", "list", mounted.path).out == ""


def test_the_cap_is_chosen_at_mkfs(tmp_path, run, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    origin = tmp_path / "origin.img"
    run("mkfs", origin, "--max-forks", 1)
    run("fork", "create", origin, tmp_path / "one.img", "--name", "one")
    assert "abandoned" in run("fork", "create", origin, tmp_path / "two.img", code=1).err
    assert run("fork", "list", origin).out.startswith("one\t")
    run("fork", "delete", origin, "one")
    run("fork", "create", origin, tmp_path / "two.img")


def test_a_push_says_where_it_may_not_be_what_was_meant(image, tmp_path, run, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    mine, copy = tmp_path / "mine.img", tmp_path / "copy.img"

    def push(fork, name, *more):
        with fusefs.open(fork) as fs:
            (fs.root / name).write_text(name)
        return run("push", fork, *more).err

    run("snapshot", "create", image, "early")
    run("fork", "create", image, mine)
    assert not push(mine, "a")
    run("rollback", image, "early")
    assert "undid work that both sides had, as in a," in run("push", mine).err
    assert not push(mine, "b")
    other = shutil.copy(image, tmp_path / "other.img")
    run("ls", mine, "--origin", other)
    assert f"it pushes to {other}, which --origin named" in push(mine, "c")
    assert f"this is a copy of {mine}" in push(shutil.copy(mine, copy), "d")


def test_a_terminal_is_asked_before_a_fork_is_detached(image, tmp_path, run, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    run("fork", "create", image, tmp_path / "mine.img", "--name", "mine")
    monkeypatch.setattr(os, "isatty", lambda _: True)
    monkeypatch.setattr(questions, "ask", lambda *_, **__: "")
    run("fork", "delete", image, "mine", code=1)
    run("fork", "delete", image, "mine", "-y")
