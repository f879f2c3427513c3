"""Programs that use the library in a process of their own."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress

_START = """
import errno, multiprocessing, os, pickle, sys, threading, warnings
import fusefs
warnings.filterwarnings("ignore", "This process .* is multi-threaded", DeprecationWarning)
"""


def run_program(folder, code, *arguments):
    """Run it in a folder, from a file that `spawn` can import, and return what it printed."""
    program = folder / "program.py"
    program.write_text(_START + textwrap.dedent(code))
    with subprocess.Popen(
        [sys.executable, program, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert (process.returncode, errors) == (0, "")
    return output
