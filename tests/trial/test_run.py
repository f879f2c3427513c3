"""`fusefs run` as a user meets it."""

import json
import os
import pty
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import closing, contextmanager
from pathlib import Path

import psutil
import pytest

from fusefs.cli.terminal.output import progress_bar
from fusefs.cli.trial import review
from fusefs.control.socket import client
from fusefs.trial.folder import surroundings
from fusefs.trial.running import tools
from fusefs.trial.trials import Trials
from tests import linux
from tests.cli.running import COMMAND, TIMEOUT_SECONDS, command_line, refusal, run_cli
from tests.mount.isolated import run_isolated  # noqa: F401
from tests.trial.conftest import shell
from tests.trial.operations import contents

QUESTION = "Keep these changes? [y]es, [n]o, [d]iff, [l]ater"


@contextmanager
def running(project, line, *flags):
    """A run whose command has printed a line."""
    with subprocess.Popen(
        command_line("run", *flags, "--", "sh", "-c", line),
        cwd=project.path,
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        text=True,
    ) as process:
        try:
            process.first_line = process.stdout.readline()
            assert process.first_line, process.stderr.read()
            yield process
        finally:
            process.kill()


def test_the_command_runs_as_it_would_directly_but_changes_only_the_copy(project):
    words = ["$HOME", "a b", "--keep", "--", "*", ""]
    line = 'printf "%s|" "$@"; pwd -P; cat; echo 1 > "$PWD/new"; grep ^Sig[IB] /proc/self/status'
    command = ["sh", "-c", line + "; ls /proc/self/fd; exit 7", "sh", *words]
    done = project.run("--keep", "--", *command, code=7, input="typed\n")
    assert os.listdir(project.path) == []
    assert done.stderr.startswith("A\tnew\n")
    assert done.stderr.endswith("  fusefs trial keep 1\n  fusefs trial discard 1\n")
    direct = subprocess.run(
        command, cwd=project.path, input="typed\n", capture_output=True, text=True
    )
    assert done.stdout == direct.stdout
    (listed,) = json.loads(run_cli("trial", "list", "--json", cwd=project.path).stdout)
    assert (listed["name"], listed["command"], listed["running"]) == ("1", command, False)
    assert listed["state_bytes"] > 0
    assert os.stat(project.state.path).st_mode & 0o077 == 0
    assert project.trial("clean") == 1
    assert project.trial("clean", "--force") == 0
    assert not os.path.exists(project.state.path)


def test_a_command_that_cannot_start_or_changes_nothing_leaves_no_trial(project):
    assert "command not found" in refusal("run", "no-such", "-o", "x", cwd=project.path, code=127)
    done = project.run(env={"SHELL": "/bin/sh"}, input="echo $FUSEFS_TRIAL; touch a; rm a")
    assert done.stdout == "1\n"
    assert project.names() == []


def test_bad_folders_and_names_are_refused(project):
    assert "no such folder" in refusal("run", "-C", project.path / "typo", "true")
    assert "cannot be tried" in refusal("run", "-C", "/", "true")
    assert "letters" in refusal("run", "--name", "", "true", cwd=project.path, code=2)
    for action in ("diff", "keep", "discard", "undo"):
        assert project.trial(action) == 1
    assert not os.path.exists(project.state.path)


def test_trials_run_side_by_side_and_a_running_one_is_left_alone(project):
    with running(project, "echo 1 > a; echo; read x; ls", "--name", "slow") as slow:
        inner = shlex.join([*COMMAND, "trial", "discard", "slow"])
        done = project.run("--keep", "--", "sh", "-c", f"ls; echo 2 > b; ! {inner}")
        assert done.stdout == "" and "leave the trial first" in done.stderr
        for words in (["keep", "slow"], ["discard", "slow"], ["clean", "--force"]):
            assert project.trial(*words) == 1
        assert slow.communicate("\n")[0] == "a\n"
    project.run("--name", "slow", "--keep", "--", "sh", "-c", "echo 3 >> a")
    assert shell(project.path, "cat a b") == "1\n3\n2\n"


def test_a_signal_reaches_the_command_and_what_it_left_running_is_ended(project):
    with running(project, "setsid sleep 600 & touch a; echo $!; wait", "--keep") as run:
        run.terminate()
        errors = run.communicate()[1]
    assert run.returncode == -signal.SIGTERM
    assert f"(pid {int(run.first_line)})" in errors
    assert not psutil.pid_exists(int(run.first_line))
    assert (os.listdir(project.path), project.names()) == ([], ["1"])


def test_a_killed_run_leaves_its_trial_which_is_not_kept_under_a_live_process(project, capsys):
    with running(project, "echo 1 > a; sleep 600 & echo $!; wait") as run:
        survivor = linux.pidfd_open(int(run.first_line))
    try:
        assert project.trial("keep") == 1
        assert f"(pid {int(run.first_line)})" in capsys.readouterr().err
    finally:
        linux.pidfd_send_signal(survivor, signal.SIGKILL)
        select.select([survivor], [], [], TIMEOUT_SECONDS)
        os.close(survivor)
    assert project.trial("keep") == 0
    assert (project.path / "a").read_text() == "1\n"


def test_nothing_is_kept_unasked_after_the_daemon_died(project):
    with running(project, "echo 1 > a; sync a; echo; read x", "--keep") as run:
        with client.daemon_of_image(project.state.image) as daemon:
            process = linux.pidfd_open(daemon.pid)
        linux.pidfd_send_signal(process, signal.SIGKILL)
        select.select([process], [], [], TIMEOUT_SECONDS)
        os.close(process)
        assert "the daemon stopped" in run.communicate("\n")[1]
    assert (run.returncode, os.listdir(project.path)) == (1, [])
    assert project.trial("keep") == 0
    assert os.listdir(project.path) == ["a"]


@pytest.mark.parametrize(("answer", "names"), [("y", ["a"]), ("n", [])])
def test_a_terminal_is_asked_and_ctrl_c_goes_to_the_command(project, answer, names):
    pid, terminal = pty.fork()
    if not pid:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.chdir(project.path)
        line = "trap 'exit 3' INT; echo hello > a; echo ready; read x"
        os.execv(sys.executable, command_line("run", "sh", "-c", line))

    def wait_for(text):
        seen = b""
        while text not in seen:
            assert select.select([terminal], [], [], TIMEOUT_SECONDS)[0], seen
            try:
                seen += os.read(terminal, 4096)
            except OSError:
                pytest.fail(f"it ended after {seen!r}")
        return seen

    try:
        wait_for(b"ready")
        for thread in {it.id for it in psutil.Process(pid).threads()} - {pid}:
            status = Path(f"/proc/{pid}/task/{thread}/status").read_text()
            blocked = int(status.split("SigBlk:")[1].split()[0], 16)
            for name in ("HUP", "INT", "QUIT", "TERM", "CHLD"):
                assert blocked >> signal.Signals[f"SIG{name}"] - 1 & 1, "a thread could take it"
        os.write(terminal, b"\x03")
        assert b"A\ta" in wait_for(QUESTION.encode())
        os.write(terminal, b"d\n")
        assert b"+hello" in wait_for(QUESTION.encode())
        os.write(terminal, f"{answer}\n".encode())
    except BaseException:
        os.kill(pid, signal.SIGKILL)
        raise
    finally:
        status = os.waitpid(pid, 0)[1]
        os.close(terminal)
    assert os.waitstatus_to_exitcode(status) == 3
    assert (os.listdir(project.path), project.names()) == (names, [])


@pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
def test_git_pip_and_a_build_end_as_they_do_directly(project, tmp_path):
    wheel = tmp_path / "tiny-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, text in {
            "tiny.py": "def main(): print('tiny')",
            "tiny-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: tiny\nVersion: 1\n",
            "tiny-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
            "tiny-1.dist-info/entry_points.txt": "[console_scripts]\ntiny = tiny:main\n",
            "tiny-1.dist-info/RECORD": "",
        }.items():
            archive.writestr(name, text)
    python = shlex.quote(sys.executable)
    start = "git init -q; echo 'int main(){return 0;}' > a.c; git add .; git commit -qm first"
    line = f"""
        git mv a.c main.c; git commit -qm second; gcc -o main "$PWD/main.c"
        {python} -m venv --without-pip env
        {python} -m pip -q --python env/bin/python install --no-index --no-compile {wheel}
    """
    shell(project.path, f"{start}\n{line}")
    direct = contents(project.path, times=False)
    shell(project.path, f"rm -rf .git *; {start}")
    project.run("--keep", "--", "sh", "-ec", line)
    kept = contents(project.path, times=False)
    assert kept.pop(b".git/index")[0] == direct.pop(b".git/index")[0]
    assert kept == direct
    assert shell(project.path, "./main; env/bin/tiny; git fsck; git status -suno") == "tiny\n"


def test_an_ordinary_user_keeps_their_id_and_what_they_cannot_read(run_isolated):  # noqa: F811
    output = run_isolated("""
        as_user sh -c 'mkdir -p d shut/in; echo 1 > shut/in/a; echo 1 > d/b; chmod 555 shut/in .'
        chmod 755 .; echo secret > d/secret; chmod 600 d/secret; echo 1 > roots
        as_user $FUSEFS run --keep -- sh -ec '
            id -u; rm -r d; echo 2 > shut/in/a; cat roots; mv roots roots2
            mkdir -p new/in; chmod 500 new/in new .
        ' 2>&1 < /dev/null
        cat d/* shut/in/a roots2; stat -c '%a %u' . new new/in shut/in shut/in/a
        as_user $FUSEFS trial undo
        cat d/* shut/in/a; ls -A; stat -c %a .
    """)
    assert ".local/state/fusefs is left out" in output
    assert "d/secret is left out" in output and "d stays" in output
    assert "\n65534\n1\n" in output
    assert output.endswith(
        "secret\n2\n1\n500 65534\n500 65534\n500 65534\n555 65534\n644 65534\n"
        "1\nsecret\n1\n.local\nd\nroots\nshut\n755\n"
    )


def test_without_user_namespaces_nothing_runs_unless_elsewhere(run_isolated):  # noqa: F811
    # The kernel gives no user namespace to a process in a chroot.
    output = run_isolated("""
        as_user mkdir project; mount --mkdir --rbind / ../own/root
        confined() { chroot --userspec=65534:65534 ../own/root "$@" 2>&1 < /dev/null; }
        confined $FUSEFS run -C "$PWD/project" -- touch a || echo "refused: $(ls project)"
        confined $FUSEFS run -C "$PWD/project" --elsewhere -- touch a
        echo "waiting: $(ls project)"
        as_user $FUSEFS trial keep -C project; ls project
    """)
    assert re.match(r"fusefs: this system forbids user.*--elsewhere.*\nrefused: \n", output)
    assert "absolute paths reach the real" in output
    assert output.endswith("waiting: \na\n")


def test_discarding_a_run_does_not_lose_the_work_of_earlier_ones(project):
    (project.begin("work") / "hours").write_text("of work")
    done = project.run("--name", "work", "--discard", "--", "echo", "ran", code=1)
    assert "earlier changes" in done.stderr
    assert not done.stdout
    assert project.trial("keep", "work") == 0
    assert (project.path / "hours").read_text() == "of work"


def test_a_repository_outside_the_folder_is_named(project):
    shell(project.path, "git init -q")
    project.begin()
    assert not project.warnings
    shell(project.path, "git init -q --separate-git-dir ../outside")
    project.begin()
    (warning,) = project.warnings
    assert "not guarded" in warning
    assert warning.endswith("/outside")


def test_a_command_in_a_subfolder_points_to_the_right_one(project):
    (project.path / "src").mkdir()
    project.begin()
    done = run_cli("trial", "keep", cwd=project.path / "src", code=1)
    assert f"-C {project.path}`" in done.stderr
    assert "nothing is stored" in run_cli("trial", "clean", cwd=project.path / "src").stderr
    assert project.names() == ["1"]


def test_groups_and_acls_come_out_as_they_do_directly(run_isolated):  # noqa: F811
    output = run_isolated("""
        member() { setpriv --reuid=1 --regid=1 --groups=2,3 "$@"; }
        chown 1 .; umask 022; mkdir direct; cd direct
        mkdir shared open; touch two three acl moved plain shared/a open/a; ln -s two link
        chown -hR 1:1 .; chgrp -R 2 two moved shared; chgrp 3 three; chmod 2775 shared
        chmod 600 acl moved; setfacl -m u:5:rw,g:6:r acl moved; setfacl -dm u:5:rwx open
        install -d -o 1 -g 9 -m 2775 foreign
        cd ..; cp -a direct tried
        line='sed -i s/a/b/ two three acl shared/a open/a; cp -p three copy
            cp -a shared open acl new
            echo > fresh; mv fresh moved; chgrp 3 plain; chgrp -h 2 link; setfacl -m u:7:r acl plain
            mkdir shared/d open/d; touch shared/d/f open/d/f; chgrp 4 two || echo refused
            mkdir foreign/d; touch foreign/f foreign/d/f; getfacl -cn acl'
        for how in direct tried; do
            cd $how; member mkdir new; run=
            [ $how = direct ] || run="$FUSEFS run --keep --"
            member $run sh -ec "$line" 2> ../said < /dev/null || cat ../said
            for path in $(find . | sort); do stat -c '%n %a %u %g' $path; getfacl -cn $path; done
            cd ..; echo =====
        done
    """)
    direct, tried, _ = output.split("=====\n")
    assert tried == direct, tried[:1000]
    assert "./copy 644 1 3\n" in direct and direct.startswith("refused\n")


def test_ssh_takes_roots_config_and_sudo_says_what_to_do(run_isolated):  # noqa: F811
    output = run_isolated("""
        umask 022; as_user mkdir project; mkdir bin site; echo 'Port 2222' > site/a.conf
        echo "Include $PWD/site/*.conf" > config; cp /bin/true bin/sudo; chmod 4755 bin/sudo
        PATH=$PWD/bin:$PATH GIT_SSH_COMMAND="ssh -F $PWD/config" as_user $FUSEFS run -C project \\
            --discard -- sh -c '$GIT_SSH_COMMAND -TG host | grep ^port; sudo true; ls -A' 2>&1
    """)
    assert re.fullmatch(r"port 2222\nfusefs: sudo does not work inside a trial: .*\n", output)


def test_pnpm_and_uv_are_told_of_their_stores_unless_the_user_has(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "PATH": os.defpath})
    folder = str(tmp_path)
    assert tools.variables(folder, ["npm", "ci"]) == {"UV_LINK_MODE": "copy"}
    store = tools.variables(folder, ["pnpm", "i"])["npm_config_store_dir"]
    assert store == f"{folder}/.local/share/pnpm/store"
    shell(folder, "mkdir node_modules; echo 'storeDir: /a b/v3' > node_modules/.modules.yaml")
    assert tools.variables(folder, ["make"])["npm_config_store_dir"] == "/a b"
    shell(folder, "echo store-dir=/c > .npmrc; echo 'link-mode = \"symlink\"' > uv.toml")
    assert tools.variables(folder, ["pnpm", "i"]) == {}


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("mkdir .git", "repository"),
        ("echo '[workspace]' > Cargo.toml", "workspace"),
        ("echo '[package]' > Cargo.toml", None),
        ("mkdir .git a/b/.git", None),
    ],
)
def test_the_rest_of_a_repository_or_workspace_is_named(tmp_path, line, word):
    shell(tmp_path, f"mkdir -p a/b; {line}")
    said = surroundings.unguarded(str(tmp_path / "a/b"))
    assert (word in said and said.endswith(str(tmp_path))) if word else said is None


def test_a_summary_shows_or_counts_every_deletion(project, capsys):
    shell(project.path, "mkdir -p .git/refs .git/objects/ab; touch .git/refs/b .git/objects/ab/c z")
    shell(project.path, "for i in $(seq 45); do echo $i > y$i; done; echo 1 > .git/refs/b")
    copy = project.begin()

    def summary(line):
        shell(copy, line)
        with closing(Trials(str(project.path), print, progress_bar)) as trials, trials.working():
            review.summarize(trials, trials.state.find(None))
        return capsys.readouterr().err.splitlines()

    lines = summary("for i in $(seq 50); do echo a > a$i; done; rm z .git/refs/b .git/objects/ab/c")
    assert {"D\tz", "D\t.git/refs/b", "D\t.git/  (1 object)", "and 13 more"} < set(lines)
    assert "R\ty1\t.git/y1" in summary("rm a*; mv y1 .git")
    assert summary("rm y*")[-1] == "and 8 more, including 7 deletions"


def test_what_was_cut_short_is_not_kept_unasked_even_by_a_later_run(project):
    line = "trap 'exit 0' TERM; echo half > a; echo; read x; echo whole > a"
    flags = "--name", "t", "--keep"
    project.begin("mounted")
    with running(project, line, *flags) as run:
        run.terminate()
        assert run.wait() == 1
        assert "interrupted by SIGTERM" in run.stderr.read()
    assert "interrupted by SIGTERM" in project.run(*flags, "true", code=1).stderr
    assert os.listdir(project.path) == []
    project.run(*flags, "sh", "-c", line, input="\n")
    done = project.run("--keep", "sh", "-c", "exec > a; sleep 600 &", code=1)
    assert "had not finished writing a\n" in done.stderr
    assert (project.path / "a").read_text() == "whole\n"
    project.run("--keep", "sh", "-c", "touch b; cd /; sleep 600 &")
    assert (project.path / "b").exists()


def test_a_trial_that_met_a_full_disk_is_not_kept_unasked(project):
    project.begin("mounted")
    run_cli("resize", project.state.mount_point, "8M")
    line = "touch a; head -c 20M /dev/urandom > big; rm big"
    assert "was full" in project.run("--keep", "sh", "-c", line, code=1).stderr
    assert os.listdir(project.path) == []


def test_a_named_trial_starts_afresh_or_says_that_it_is_stale(project):
    project.begin("t")
    (project.path / "f").write_text("second")
    copy = project.begin("t")
    assert (copy / "f").read_text() == "second"
    (copy / "work").touch()
    assert project.begin("t") == copy and not project.warnings
    (project.path / "f").write_text("third")
    assert project.begin("t") == copy
    (warning,) = project.warnings
    assert "stale" in warning and "(f)" in warning


def test_a_diff_that_waits_for_its_reader_holds_no_lock(project):
    shell(project.begin(), "seq 50000 > big")
    words = command_line("trial", "diff", "--patch")
    with subprocess.Popen(words, cwd=project.path, stdout=subprocess.PIPE) as diff:
        diff.stdout.readline()
        run_cli("trial", "discard", cwd=project.path)
        assert diff.stdout.read().endswith(b"\n+50000\n")


def test_an_ordinary_user_can_try_a_folder_of_a_vault(run_isolated):  # noqa: F811
    output = run_isolated("""
        FUSEFS_PASSPHRASE=sesame as_user $FUSEFS mount --create --encrypt a.img vault
        as_user sh -ec 'mkdir vault/p; $FUSEFS run -C vault/p --keep touch f; ls vault/p' </dev/null
        as_user $FUSEFS unmount vault; find .local -type f -printf '%f\\n'
    """)
    assert output == "f\nmount.log\n"
