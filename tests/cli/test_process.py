"""A command's standard streams, its terminal and its signals."""

import os
import pty
import signal
import subprocess
import sys

import pytest

import fusefs
from fusefs.cli.terminal import output
from fusefs.storage.progress import Progress
from tests.cli.running import TIMEOUT_SECONDS, command_line, refusal, run_cli


@pytest.fixture
def filled(image):
    with fusefs.open(image) as volume:
        (volume.root / "file").write_bytes(os.urandom(4 << 20))
        volume.snapshot("one")
    return image


@pytest.mark.parametrize(
    "words", ["ls {}", "cat {} file", "export {} -", "send {} one", "info {} --json", "--help"]
)
def test_a_failure_of_standard_output_names_it_once(filled, words):
    with open("/dev/full", "wb") as full:
        line = refusal(*(word.format(filled) for word in words.split()), stdout=full)
    assert line.startswith("fusefs: standard output: No space")


@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full"])
def test_a_lost_message_changes_neither_the_output_nor_the_code(tmp_path, redirection):
    shell = ["sh", "-c", f'exec "$@" {redirection}', "sh"]
    assert run_cli("fsck", tmp_path / "missing", prefix=shell, code=8).stdout == ""


@pytest.mark.sweep
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_kills_a_command_once_it_has_cleaned_up(filled, tmp_path, number):
    stream, new = run_cli("send", filled, "one", text=False).stdout, tmp_path / "new.img"
    with subprocess.Popen(
        command_line("receive", new),
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    ) as receiver:
        receiver.stdin.write(stream[:-1000])
        receiver.stdin.flush()
        assert new.exists()
        receiver.send_signal(number)
        # The input must end: Python sees a signal that falls between two reads only after both.
        assert receiver.communicate(timeout=TIMEOUT_SECONDS)[1] == b"fusefs: interrupted\n"
    assert receiver.returncode == -number
    assert not new.exists()


def test_progress_shows_on_a_terminal_that_has_no_size(monkeypatch):
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        monkeypatch.setattr(output, "_QUIET_SECONDS", 0)
        with output.progress_bar("working") as show:
            print("prompt", file=terminal, flush=True)
            show(Progress(1, 2))
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += screen.read(1000)
    assert shown.startswith(b"prompt") and b"working" in shown
