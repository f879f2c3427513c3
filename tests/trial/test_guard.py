"""`run --guard`. All that a command here aims at is a scratch home or a scratch folder."""

import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from fusefs.cli import main
from fusefs.host import landlock, namespaces, sockets, view
from tests.cli.running import COMMAND, TIMEOUT_SECONDS, command_line, run_cli
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.trial.conftest import GIT, Project, shell
from tests.trial.operations import contents

FUSEFS = shlex.join(COMMAND)
# It says which of its lines succeeded.
TRY = 'try() { if said=$(sh -ec "$1" 2>&1); then echo "did: $1"; else echo "$said" >&2; fi; }\n'


@pytest.fixture
def disk():
    """A scratch folder that is neither in /tmp nor in the home folder."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
        os.chmod(name, 0o755)
        yield Path(name).resolve()


@pytest.fixture
def in_tmp():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        yield Path(name)


@pytest.fixture
def home(disk, mounts, monkeypatch):
    (disk / "home/project").mkdir(parents=True)
    for name in [name for name in os.environ if name.startswith("XDG_")]:
        monkeypatch.delenv(name)
    for name, value in (GIT | {"HOME": str(disk / "home")}).items():
        monkeypatch.setenv(name, value)
    yield disk / "home"
    for image in disk.glob("home/.local/state/fusefs/trials/*/image"):
        assert main(["fsck", str(image)]) == 0


def test_a_plain_keep_leaves_what_an_installer_did_to_the_home(home):
    project = Project(home / "project")
    shell(home, "mkdir papers project/src; echo 1 | tee .bashrc project/src/main.py")
    for number in range(214):
        (home / f"papers/{number}.tex").write_text(str(number))
    installer = home / "project/some-installer"
    installer.write_text("#!/bin/sh\necho 2 >> src/main.py; echo 2 >> ~/.bashrc; rm -r ~/papers")
    installer.chmod(0o755)
    assert project.run("--guard", "--", "./some-installer").stderr.startswith(
        "M\tsrc/main.py\noutside the folder, and not kept unless you ask:\n"
        "D\t~/papers/  (214 files)\nM\t~/.bashrc\n"
    )
    state = "cat project/src/main.py .bashrc; ls papers | wc -l"
    assert shell(home, state).split() == ["1", "1", "214"]
    assert project.trial("keep") == 0
    assert shell(home, state).split() == ["1", "2", "1", "214"]
    assert project.trial("keep", "--outside") == 0
    assert shell(home, state).split() == ["1", "2", "1", "2", "0"]


def test_each_write_is_staged_dropped_allowed_or_refused(home, disk, in_tmp):
    project = Project(home / "project")
    shell(
        disk,
        "mkdir fixed staged allowed home/allowed home/allowed/in home/secrets; echo 1 > fixed/f",
    )
    shell(home, f"echo key | tee secrets/key token {in_tmp}/old; ln -s {disk}/fixed project/out")
    before = contents(disk / "fixed")
    work = [
        "echo 1 > new; ln new ~/linked; mv ~/linked ~/moved",
        f"echo 1 > {disk}/staged/f",
        f"echo 1 > {disk}/allowed/f; echo 1 > ~/allowed/f; echo 1 > ~/allowed/in/f",
        f"echo 2 >> {in_tmp}/old; grep -q key {in_tmp}/old; touch {in_tmp}/new",
        f"touch /dev/shm/{disk.name}; touch $TMPDIR/{disk.name}",
        "test -d ~/secrets -a -f ~/token -a ! -s ~/token -a ! -e ~/secrets/key",
    ]
    accidents = [
        *(f"{verb} out/f" for verb in ("echo 2 >", "rm", "chmod 0", "touch")),
        f"mkdir {disk}/fixed/new",
        "echo 1 > ~/secrets/new",
        f"cat {project.state.image}",
        f"env -i {FUSEFS} branch list .",
        f"{FUSEFS} trial keep",
    ]
    script = TRY + "\n".join(f"try {shlex.quote(line)}" for line in work + accidents)
    flags = "--stage ../../staged --allow ../../allowed --allow ~/allowed --hide ~/secrets"
    flags += " --hide ~/token --stage ~/allowed/in --name t"
    done = project.run(*flags.split(), "sh", "-c", script, env={"TMPDIR": str(disk / "fixed")})
    assert done.stdout.splitlines() == [f"did: {line}" for line in work], done.stderr
    assert "the guard refused a write: --stage PATH" in done.stderr
    assert done.stderr.count("leave the trial first") == 2
    assert f"ask:\nA\t{disk}/staged/f\nA\t~/allowed/in/f\nA\t~/moved\nfusefs" in done.stderr
    assert contents(disk / "fixed") == before
    assert shell(disk, "find . -name f | sort") == "./allowed/f\n./fixed/f\n./home/allowed/f\n"
    assert (in_tmp / "old").read_text() == "key\n"
    dropped = in_tmp / "new", f"/dev/shm/{disk.name}", f"/tmp/{disk.name}", home / "moved"
    assert not any(map(os.path.exists, dropped))

    line = f"cat ~/token ~/moved; rm {disk}/allowed/f ~/allowed/f {disk}/staged/f"
    assert project.run("--name", "t", "sh", "-c", line, code=1).stdout == "1\n"
    assert (disk / "allowed/f").exists() and (home / "allowed/f").exists()


def test_files_that_are_dropped_with_tmp_are_named(home, in_tmp):
    project = Project(home / "project")
    shell(home, f"echo 1 | tee project/report {in_tmp}/read {in_tmp}/log")
    line = f"cd {in_tmp}; cat read; touch empty; echo 1 > gone; rm gone"
    assert "dropped" not in project.run("--guard", "sh", "-ec", line).stderr
    line = f"mkdir {in_tmp}/a; mv report {in_tmp}/a; echo 2 >> {in_tmp}/log"
    said = project.run("--guard", "sh", "-ec", line).stderr
    assert f"temporary folders: {in_tmp}/a/report, {in_tmp}/log: --stage" in said
    assert "dropped" not in project.run("--stage", in_tmp, "sh", "-ec", line).stderr


def test_dropped_files_are_named_with_a_mount_below_tmp(run_isolated, disk):  # noqa: F811
    os.chown(disk, 65534, 65534)
    output = run_isolated(f"""
        export HOME={disk}; cd; as_user mkdir project; cd project
        mount -t tmpfs tmpfs /dev/shm; mount --mkdir -t tmpfs tmpfs /dev/shm/mounted
        as_user sh -c 'cd /dev/shm; mkdir old; echo 1 | tee copied changed > old/same'
        as_user $FUSEFS run --guard -- sh -ec '
            cd /dev/shm; echo 2 >> changed; echo 2 > old/new; mkdir -m 0 shut' 2>&1 < /dev/null
    """)
    assert "folders: /dev/shm/changed, /dev/shm/old/new, /dev/shm/shut: --stage" in output


def test_the_home_folder_is_not_copied_and_a_mount_that_fell_off_is_named(home, disk):
    shell(disk, "echo key | tee token home/token")
    (home / "model").write_bytes(os.urandom(4 << 20))
    line = f"cat model > /dev/null; echo; read x; cat ~/token {disk}/token; touch new"
    words = command_line("run", "--hide", "token", "--hide", "../token", "sh", "-c", line)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, cwd=home, text=True, **pipes) as run:
        assert run.stdout.readline()
        shell(disk, "sed -i s/key/home/ home/token; sed -i s/key/disk/ token")
        output, errors = run.communicate("\n", TIMEOUT_SECONDS)
    assert output == "disk\n"
    assert errors.startswith(f"fusefs: --hide stopped holding for {disk}/token, which was")
    assert errors.splitlines()[1:-4] == ["A\tnew"]
    assert Project(home).state.size_bytes() < 2 << 20


def test_a_worktrees_history_and_top_are_staged_and_the_command_starts_where_we_stand(home, disk):
    shell(disk, "git init -q main; mkdir -p main/src/in; echo 1 | tee main/top main/src/in/a")
    shell(disk / "main", "git add .; git commit -qm first; git worktree add -q ../tree")
    line = "pwd -P; echo 2 | tee a > ../../top; git commit -qam second; git log --format=%s"
    words = "run", "--guard", "--keep", "-C", "..", "sh", "-ec", line
    done = run_cli(*words, cwd=disk / "tree/src/in")
    assert done.stdout == f"{disk}/tree/src/in\nsecond\nfirst\n"
    assert "not guarded" not in done.stderr and "--allow" not in done.stderr
    state = "cat top src/in/a; git log --format=%s"
    assert shell(disk / "tree", state) == "1\n2\nfirst\n"
    assert Project(disk / "tree/src").trial("keep", "--outside") == 0
    assert shell(disk / "tree", state + "; git status -s") == "2\n2\nsecond\nfirst\n"


def test_an_ordinary_users_tools_reach_their_agents(run_isolated, disk):  # noqa: F811
    os.chown(disk, 65534, 65534)
    output = run_isolated(f"""
        top=$(dirname "$HOME"); export HOME={disk}; cd; as_user mkdir -p .ssh project mounted
        mount -t tmpfs tmpfs mounted; echo 1 > mounted/f; chmod 666 mounted/f
        as_user ssh-keygen -qN '' -t ed25519 -f key
        for agent in ~/.ssh/agent $top/home/agent; do
            as_user ssh-agent -a $agent > /dev/null; SSH_AUTH_SOCK=$agent as_user ssh-add -q key
        done
        rm key; cd project; printf 'out:\\n\\techo built > out' > Makefile
        as_user $FUSEFS run --guard --keep -- sh -ec "
            git config --global user.name A; git config --global user.email a@b.test
            git config --global gpg.format ssh; git config --global user.signingkey ~/key.pub
            git init -q; make -s; git add .; cat ~/mounted/f; rm ~/mounted/f || echo refused
            SSH_AUTH_SOCK=~/.ssh/agent git commit -qS -m first
            SSH_AUTH_SOCK=$top/home/agent git commit -qS -m second --allow-empty
            touch $top/home/dropped
            {sys.executable} -c 'import multiprocessing; multiprocessing.Lock()'
        " < /dev/null
        cat out; as_user git log --format=raw | grep -c ^gpgsig; ls -A ~ $top/home | grep -v :
    """)
    left = [".local", ".ssh", "key.pub", "mounted", "project"]
    assert output.split() == ["1", "refused", "built", "2", "agent", *left]


def test_without_namespaces_landlock_guards_or_nothing_runs(run_isolated):  # noqa: F811
    # The kernel gives no user namespace to a process in a chroot.
    output = run_isolated("""
        as_user sh -c 'mkdir project allowed; echo 1 | tee project/f > .bashrc'
        mount --mkdir --rbind / ../own/root
        confined() {
            chroot --userspec=65534:65534 ../own/root $FUSEFS run -C ~/project "$@" 2>&1 < /dev/null
        }
        confined --guard echo ran || echo refused
        confined --elsewhere --allow ~/allowed -- sh -c "
            echo 2 | tee -a f ~/.bashrc \\$TMPDIR/f $HOME/allowed/f > /dev/null; echo \\$TMPDIR
            echo 3 > $HOME/project/f; rm $HOME/.bashrc; mv $HOME/project $HOME/allowed
            $FUSEFS trial discard -C $HOME/project; true" || echo refused
        echo real: $(cat project/f .bashrc allowed/f 2> /dev/null)
        as_user $FUSEFS trial keep --outside -C project || true; echo kept: $(cat project/f .bashrc)
    """)
    assert re.match(r"fusefs: this system forbids user.*--elsewhere.*Landlock.*\nrefused\n", output)
    if not landlock.is_available():
        assert output.endswith("without --guard\nrefused\nreal: 1 1\nkept: 1 1\n")
        return
    assert "Left open" in output and "--allow PATH" in output and "leave the trial" in output
    assert output.endswith("real: 1 1 2\nkept: 1 2 1 2\n")
    assert not os.path.exists(re.search(r"/tmp/fusefs-guard-\w+", output)[0])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--hide ~/.shh", "finds nothing there"),
        ("--allow=", "finds nothing there"),
        ("--allow /", "whole machine"),
        ("--allow .", "own folder"),
        ("--hide .", "own folder"),
        ("--allow ~/.local/state/fusefs", "state"),
        ("--stage ~/file", "takes a folder"),
        ("--stage ~/a --allow ~/a/b/..", "not both"),
        ("--stage ~/a/b --hide ~/a", "the trial hides it"),
        ("--elsewhere --hide ~/a", "needs a namespace"),
        ("--elsewhere --stage ~/a", "needs a namespace"),
        ("--elsewhere --allow ~", "holds it"),
        ("--elsewhere --guard", "needs the Landlock"),
    ],
)
def test_what_cannot_be_guarded_as_asked_is_not_run(home, monkeypatch, capsys, flags, words):
    shell(home, "mkdir -p a/b .local/state/fusefs; touch file")
    monkeypatch.chdir(home / "project")
    monkeypatch.setattr(landlock, "is_available", lambda: "Landlock" not in words)
    assert main(["run", *flags.split(), "--", "true"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert os.listdir(home / ".local/state/fusefs") == []


def test_no_view_is_built_outside_a_namespace_of_its_own(monkeypatch):
    monkeypatch.setattr(view, "linux", None)
    with pytest.raises(OSError, match="no mount namespace of its own"):
        view.build([], [], namespaces.current())


def test_a_socket_is_found_after_it_was_renamed(in_tmp):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{in_tmp}/master a.draft")
        os.rename(f"{in_tmp}/master a.draft", f"{in_tmp}/master a")
        assert os.path.realpath(f"{in_tmp}/master a") in sockets.paths()
