"""A user's shell in a scratch home, in which the manual's examples run."""

import os
import re
import select
import shlex
import signal
import subprocess
import sys
import time

from fusefs.control import unmount
from fusefs.host import mount_table
from tests.cli.running import COMMAND, TIMEOUT_SECONDS

PASSPHRASE = "what the user types"
QUESTION = r"\[l\]ater|\[y/N\]"
PASSPHRASE_PROMPT = r"(?m:^(?:Passphrase|\w+ passphrase|The same again)[^:\n]*):"
PROGRAMS = {
    "fusefs": f'exec {shlex.join(COMMAND)} "$@"',
    "python3": f'exec {shlex.quote(sys.executable)} "$@"',
    "pytest": f'exec {shlex.quote(sys.executable)} -m pytest "$@"',
    "ssh": 'mkdir -p ~/"$1"; cd ~/"$1"; shift; HOME=$PWD; eval "$*"',
}


class Shell:
    """The working directory and the variables last from one command to the next."""

    def __init__(self, top, web_address):
        self.home, self.web_address, self.saved = top / "home", web_address, top / "saved"
        for folder in (self.home, top / "bin", top / "tmp"):
            folder.mkdir()
        for name, text in PROGRAMS.items():
            (top / "bin" / name).write_text(f"#!/bin/sh -e\n{text}\n")
            (top / "bin" / name).chmod(0o755)
        (self.home / ".bashrc").touch()
        (self.home / ".gitconfig").write_text("[user]\nname = You\nemail = you@example.invalid\n")
        self.saved.write_text("cd\n")
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("XDG_", "GIT_", "PYTEST_"))
        } | {
            "HOME": str(self.home),
            "PATH": f"{top}/bin:{os.environ['PATH']}",
            "TMPDIR": str(top / "tmp"),
            "TZ": "UTC",
            "PAGER": "",
            "NO_COLOR": "1",
        }

    def run(self, script, *, code=0, terminal=False, answers=()):
        """Return what the user sees."""
        script = script.replace("/var/tmp/", f"{self.home}/")
        script = script.replace("https://example.org", self.web_address)
        save = f"{{ export -p; printf 'cd %q\\n' \"$PWD\"; }} > {self.saved}"
        lines = f". {self.saved}; trap {shlex.quote(save)} EXIT; set -a\n{script}"
        reader, writer = os.openpty() if terminal else os.pipe()
        process = subprocess.Popen(
            ["setsid", *["--ctty"] * terminal, "bash", "-eo", "pipefail", "-c", lines],
            cwd=self.home,
            env=self.environment,
            stdin=writer if terminal else subprocess.DEVNULL,
            stdout=writer,
            stderr=writer,
        )
        try:
            printed = _converse(process, reader, list(answers))
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            os.close(reader)
            os.close(writer)
        assert process.returncode == code, f"{script}\n{printed}"
        printed = re.sub(r"(?m)^.*\r|\x1b\[[0-9;]*\w", "", printed.replace("\r\n", "\n"))
        printed = printed.replace(self.web_address, "https://example.org")
        return printed.replace(str(self.home), "/home/you")

    def unmount_all(self):
        for entry in reversed(mount_table.entries()):
            if entry.path.startswith(f"{self.home.parent}/"):
                unmount.unmount(entry.path)


def _converse(process, reader, answers):
    printed, deadline = b"", time.monotonic() + 2 * TIMEOUT_SECONDS
    while True:
        assert time.monotonic() < deadline, printed
        has_ended = process.poll() is not None
        if select.select([reader], [], [], 0 if has_ended else 0.01)[0]:
            printed += os.read(reader, 1 << 16)
            if re.search(f"{PASSPHRASE_PROMPT} \\Z".encode(), printed):
                os.write(reader, f"{PASSPHRASE}\n".encode())
            elif re.search(f"(?:{QUESTION}) \\Z".encode(), printed):
                assert answers, f"the page gives no answer: {printed}"
                os.write(reader, f"{answers.pop(0)}\n".encode())
        elif has_ended:
            return printed.decode()
