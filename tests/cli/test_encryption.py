"""Passphrases, from the command line down."""

import os
import pty
import subprocess
import termios
import unicodedata
from pathlib import Path

from tests.cli.running import COMMAND, TIMEOUT_SECONDS, command_line, refusal, run_cli

SECRET = "sécret phrase"
WITH_SECRET = {"FUSEFS_PASSPHRASE": SECRET}


def answer_prompts(answers, *words):
    """Run a command on a terminal, and return its exit code and what the terminal showed."""
    ours, theirs = pty.openpty()
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command_line(*words), start_new_session=True, **streams) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "r+b", buffering=0) as terminal:
            for count, answer in enumerate(answers, 1):
                while shown.count(b": ") < count:
                    shown += terminal.read(1000)
                terminal.write(answer.encode() + b"\n")
            return process.wait(TIMEOUT_SECONDS), shown.decode()


def test_the_daemon_keeps_no_trace_of_the_passphrase_and_needs_it_once(tmp_path, mounts):
    image = tmp_path / "secret.img"
    run_cli("mkfs", image, "--encrypt", "--compress", "none", env=WITH_SECRET)
    mounted = mounts.mount(image, env=WITH_SECRET)
    (mounted.path / "telltale name").write_text("telltale text")
    run_cli("snapshot", "create", image, "telltale snapshot")
    for name in ("environ", "cmdline"):
        raw = Path(f"/proc/{mounted.pid}/{name}").read_bytes()
        assert b"cret phrase" not in raw
        assert b"FUSEFS_PASSPHRASE" not in raw
    mounted.unmount()
    assert "cret phrase" not in mounts.log_text()
    assert b"telltale" not in image.read_bytes()
    assert "--passfile" in refusal("mount", image, mounted.path)
    wrong = {"FUSEFS_PASSPHRASE": "wrong"}
    assert "passphrase" in refusal("mount", image, mounted.path, env=wrong)
    assert "passphrase" in refusal("fsck", image, env=wrong, code=8)


def test_passwd_replaces_the_passphrase_in_whatever_form_it_is_saved(tmp_path, mounts):
    image, old, new = tmp_path / "secret.img", tmp_path / "old", tmp_path / "new"
    old.write_text("old\n")
    new.write_bytes(f"{unicodedata.normalize('NFD', SECRET)}\r\n".encode("utf-8-sig"))
    first = mounts.mount(image, "--create", "-o", f"passfile={old}", check=False)
    (first.path / "file").write_text("text")
    first.unmount()
    run_cli("passwd", image, "--passfile", old, "--new-passfile", new)
    assert "passphrase" in refusal("info", image, "--passfile", old)
    assert (mounts.mount(image, env=WITH_SECRET).path / "file").read_text() == "text"


def test_mkfs_asks_twice_and_mount_once(tmp_path, mounts):
    image = tmp_path / "secret.img"
    assert answer_prompts([SECRET, "a typo"], "mkfs", image, "--encrypt")[0] == 1
    assert not image.exists()
    code, shown = answer_prompts([SECRET, SECRET], "mkfs", image, "--encrypt")
    assert code == 0
    assert SECRET not in shown
    mounted = mounts.mount(image, env=WITH_SECRET)
    mounted.unmount()
    code, shown = answer_prompts([SECRET], "mount", image, mounted.path)
    assert code == 0
    assert f"Passphrase for {image}: " in shown
    assert mounted.is_mounted()


def test_a_backup_with_the_old_passphrase_says_what_to_do(tmp_path):
    image, copy, new = tmp_path / "secret.img", tmp_path / "copy.img", tmp_path / "new"
    new.write_text("new")
    run_cli("mkfs", image, "--encrypt", env=WITH_SECRET)
    run_cli("backup", image, copy, env=WITH_SECRET)
    run_cli("passwd", image, "--new-passfile", new, env=WITH_SECRET)
    assert "`fusefs passwd`" in refusal("backup", image, copy, "--passfile", new)
    run_cli("passwd", copy, "--new-passfile", new, env=WITH_SECRET)
    run_cli("backup", image, copy, "--passfile", new)


def test_the_ends_of_a_pipe_ask_in_turn_and_show_nothing_typed(tmp_path):
    images = [tmp_path / "a.img", tmp_path / "b.img"]
    for image in images:
        run_cli("mkfs", image, "--encrypt", env={"FUSEFS_PASSPHRASE": f"secret of {image.stem}"})
    pipe = ["sh", "-c", '"$@" export a.img - | "$@" import b.img -', "sh", *COMMAND]
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        pipe, cwd=tmp_path, preexec_fn=lambda: os.login_tty(theirs), pass_fds=[theirs]
    ) as process:
        with open(ours, "r+b", buffering=0) as terminal:
            for _ in images:
                shown = b""
                while not shown.endswith(b".img: "):
                    shown += terminal.read(1)
                assert b"secret" not in shown
                assert not termios.tcgetattr(theirs)[3] & termios.ECHO
                terminal.write(b"secret of %s\n" % shown[-7:-6])
            assert process.wait(TIMEOUT_SECONDS) == 0
            assert termios.tcgetattr(theirs)[3] & termios.ECHO
        os.close(theirs)
