"""A folder's state follows the folder, and that of a vault stays in the vault."""

import os
import shutil
import subprocess
from contextlib import closing

import pytest

from fusefs.cli import main
from fusefs.host import identity, mount_table
from fusefs.trial.state import places
from fusefs.trial.state.mark import FolderMark
from fusefs.trial.state.state import FolderState
from tests import releases
from tests.cli.running import command_line, run_cli
from tests.host.pretending import pretend_no_flock
from tests.trial.conftest import shell

SECRET = b"the 4711th secret"


def trial(folder, *words):
    return main(["trial", *words, "-C", str(folder)])


def stored(folder):
    state = FolderState(str(folder))
    state.create()
    FolderMark.of(str(folder)).write(state.path)
    return state.path


@pytest.mark.parametrize("lacking", [[], ["birth_ns"], ["handle"], ["birth_ns", "handle"]])
@pytest.mark.parametrize(
    ("line", "ours", "others"),
    [
        ("echo more >> a/p/f; touch a/p/new", "a/p", []),
        ("mv a/p a/q; echo more >> a/q/f", "a/q", []),
        ("mv a b", "b/p", []),
        ("mv a/p q; mkdir a/p; echo 1 > a/p/f", "q", ["a/p"]),
        ("cp -a a/p q", "a/p", ["q"]),
        ("cp -al a/p q; rm -r a/p", None, ["q"]),
        ("rm -r a/p; mkdir a/p; touch a/p/other", None, ["a/p"]),
        ("rm -r a/p; mv a/twin a/p", None, ["a/p"]),
        ("ln -s a link", "link/p", ["a/twin"]),
    ],
)
def test_a_folder_is_known_again(tmp_path, mounts, monkeypatch, lacking, line, ours, others):
    for name in lacking:
        monkeypatch.setattr(identity, name, lambda _: None)
    shell(tmp_path, "mkdir -p a/p a/twin; echo 1 > a/p/f")
    path = stored(tmp_path / "a/p")
    shell(tmp_path, f"sleep 0.02; {line}")
    assert ours is None or FolderState(str(tmp_path / ours)).path == path
    assert path not in [FolderState(str(tmp_path / other)).path for other in others]


@pytest.mark.parametrize("name", ["p", "moved"])
def test_a_folder_is_known_where_inode_numbers_change(tmp_path, mounts, monkeypatch, name):
    for call in ("birth_ns", "handle"):
        monkeypatch.setattr(identity, call, lambda _: None)
    shell(tmp_path, "mkdir p; echo 1 > p/f")
    path = stored(tmp_path / "p")
    mark = FolderMark.read(path)
    mark._replace(witnesses=[(name, b"9" + it) for name, it in mark.witnesses]).write(path)
    os.rename(tmp_path / "p", tmp_path / name)
    assert FolderState(str(tmp_path / name)).path == path


def test_a_folder_that_moves_during_a_run_gets_the_keep(project, tmp_path):
    line = "echo 1 > f; echo; read x"
    command = ["run", "--keep", "--", "sh", "-c", line]
    with subprocess.Popen(
        command_line(*command), cwd=project.path, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        shell(tmp_path, "mv project moved; mkdir project")
        run.communicate(b"\n")
    assert (run.returncode, os.listdir(project.path)) == (0, [])
    assert os.listdir(tmp_path / "moved") == ["f"]
    assert trial(project.path, "clean", "--force") == 0
    assert trial(tmp_path / "moved", "undo") == 0
    assert os.listdir(tmp_path / "moved") == []


def test_the_trial_of_a_folder_that_is_gone_is_only_read_and_cleaned(project, tmp_path, capsys):
    (project.begin() / "work").write_text("hours\n")
    project.release()
    shell(tmp_path, "rm -r project; mkdir project; touch project/other")
    assert project.trial("keep") == 1
    assert f"-C {project.state.path}" in capsys.readouterr().err
    assert trial(project.state.path, "keep") == 1
    assert "+hours" in run_cli("trial", "diff", "--patch", "-C", project.state.path).stdout
    assert project.trial("clean") == 1
    assert project.trial("clean", "--force") == 0
    assert not os.path.exists(project.state.path)
    assert os.listdir(project.path) == ["other"]


def test_a_state_is_locked_where_there_is_no_flock(project, monkeypatch):
    pretend_no_flock(monkeypatch)
    (project.begin() / "f").touch()
    with closing(project.state.lock_file(project.state.find(None).branch.decode())):
        assert project.trial("keep") == 1
    assert project.trial("clean", "--force") == 1
    assert project.trial("keep") == 0
    assert os.listdir(project.path) == ["f"]


@releases.since("1.1")
def test_the_state_of_a_release_is_found(release, mounts, tmp_path):
    shell(tmp_path, "mkdir p; echo old > p/f; echo old > p/g")
    run_cli("run", "-C", tmp_path / "p", "--keep", "rm", "g", **release)
    run_cli("run", "-C", tmp_path / "p", "--name", "t", "sh", "-c", "echo new > f", **release)
    path = FolderState(str(tmp_path / "p")).path
    assert os.path.exists(f"{path}/image")
    shell(tmp_path, "mv p q; cp -a q p")
    assert FolderState(str(tmp_path / "p")).path != path
    assert trial(tmp_path / "q", "undo") == trial(tmp_path / "q", "keep", "t") == 0
    assert shell(tmp_path, "cat q/f q/g p/f") == "new\nold\nold\n"
    shutil.rmtree(tmp_path / "q")
    assert trial(tmp_path / "q", "clean", "--force") == 0
    assert not os.path.exists(path)


@pytest.fixture
def vault(mounts, tmp_path):
    secret = {"env": {"FUSEFS_PASSPHRASE": "sesame"}}
    top = tmp_path / "outer" / "va,ult"
    top.mkdir(parents=True)
    run_cli("mount", "--create", "--encrypt", tmp_path / "vault.img", top, **secret)
    try:
        (top / os.fsdecode(SECRET)).write_bytes(os.urandom(50_000) + SECRET + os.urandom(50_000))
        yield top
    finally:
        run_cli("unmount", top)
    run_cli("fsck", tmp_path / "vault.img", **secret)


def is_in_the_clear():
    return not subprocess.run(["grep", "-rqs", SECRET, places.home()]).returncode


def test_a_trial_of_a_vault_leaves_nothing_in_the_clear(vault):
    done = run_cli("run", "-C", vault, "sh", "-c", "ls -A; cp the* copy")
    assert done.stdout.encode() == SECRET + b"\n"
    assert "left out" not in done.stderr
    assert "it is a mount" in run_cli("run", "-C", vault.parent, "true").stderr
    assert trial(vault, "keep") == 0
    assert SECRET in (vault / "copy").read_bytes()
    assert not is_in_the_clear()
    assert trial(vault, "clean") == 0
    assert sorted(os.listdir(vault)) == ["copy", os.fsdecode(SECRET)]


def test_git_neither_lists_nor_cleans_away_the_trials_of_a_vault(vault):
    shell(vault, "git init -q")
    run_cli("run", "-C", vault, "--lazy", "touch", "new")
    assert shell(vault, "git clean -qfdx; git add -A; git status --short") == ""
    assert trial(vault, "keep") == trial(vault, "clean") == 0
    assert sorted(os.listdir(vault)) == [".git", "new"]


@releases.since("1.1")
def test_what_a_release_left_in_the_clear_moves_into_the_vault(release, vault):
    run_cli("run", "-C", vault, "--name", "t", "touch", "a", **release)
    assert is_in_the_clear()
    run_cli("run", "-C", vault, "--name", "t", "--keep", "touch", "b")
    assert not is_in_the_clear()
    assert {"a", "b"} < set(os.listdir(vault))


@pytest.mark.parametrize("kind", ["fuse.gocryptfs", "ecryptfs", "fuse.sshfs"])
def test_other_vaults_are_known_by_the_mount_table(tmp_path, mounts, monkeypatch, kind):
    (top := tmp_path / "mounted").mkdir()
    table = mount_table.entries()
    table.append(table[0]._replace(path=str(top), device="0:9999", kind=kind, source="none"))
    monkeypatch.setattr(mount_table, "entries", lambda: table)
    is_inside = FolderState(str(top / "p")).path.startswith(f"{top}/")
    assert is_inside == (kind != "fuse.sshfs")
