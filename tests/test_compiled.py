"""The machine code is only ever a cache of the source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fusefs
from fusefs import compiled

AS_THE_COMMAND = """
import sys
from fusefs.cli import main
sys.argv = ["fusefs", "mkfs", "new.img"]
assert main() == 0
"""
AS_A_LIBRARY = "import fusefs; fusefs.open('new.img', create=True).close()"
REPORT = """
import sys
from fusefs import compiled
files = [sys.modules[name].__file__ for name in compiled.MODULES if name in sys.modules]
print(sorted({file.rpartition(".")[2] for file in files}), file=sys.stderr)
"""


@pytest.fixture
def package(tmp_path):
    if reason := compiled.why_not_usable():
        assert os.environ.get(compiled.SWITCH) != "1", reason
        pytest.skip(reason)
    return shutil.copytree(Path(fusefs.__file__).parent, tmp_path / "fusefs")


def kinds_of_file_run(package, program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program + REPORT],
        cwd=package.parent,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr.splitlines()[-1]


def test_the_command_runs_the_machine_code(package):
    assert kinds_of_file_run(package, AS_THE_COMMAND) == "['so']"


def test_the_library_runs_the_source(package):
    assert kinds_of_file_run(package, AS_A_LIBRARY) == "['py']"


def test_the_switch_turns_it_off(package):
    assert kinds_of_file_run(package, AS_THE_COMMAND, FUSEFS_COMPILED="0") == "['py']"


def test_none_is_used_once_any_of_its_source_has_changed(package):
    with open(package / "mount/wire/front.py", "a") as source:
        source.write("\n")
    assert kinds_of_file_run(package, AS_THE_COMMAND) == "['py']"


def test_it_runs_with_none(package):
    shutil.rmtree(package / compiled.FOLDER)
    assert kinds_of_file_run(package, AS_THE_COMMAND) == "['py']"
