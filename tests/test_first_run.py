"""A clone's first command leaves the compiler to the background. Here pip is a stand-in."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest

_SCRIPTS = Path(__file__).parents[1] / "scripts"
# It compiles once the file `go` exists, and fails if that is not empty.
_PYTHON = r"""#!/bin/bash
case "$*" in
"-Im venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" && ln -s /bin/true "$3/bin/fusefs" ;;
*--editable*) echo "install $FUSEFS_COMPILED" >>"$STAGE/calls" ;;
*--target*)
    echo "compile $$" >>"$STAGE/calls"
    until [[ -e $STAGE/go ]]; do sleep 0.02; done
    ! grep . "$STAGE/go" || exit 1
    mkdir -p built/fusefs/_machine_code
    cp source/fusefs/hot.py built/fusefs/_machine_code/stamp.txt ;;
"-m pytest "*) echo "test $*" >>"$STAGE/calls" ;;
*fingerprint*) cat "$STAGE/clone/fusefs/hot.py" ;;
*why_not_usable*) cmp -s "$STAGE"/clone/fusefs/{hot.py,_machine_code/stamp.txt} ;;
*sysconfig*) echo "$STAGE" ;;
esac
"""

pytestmark = pytest.mark.skipif(not shutil.which("fusermount3"), reason="set-up would install it")


class Clone:
    def __init__(self, stage):
        self.stage, self.top = stage, stage / "clone"
        self.link = self.top / ".venv/compiling"
        self.stamp = self.top / "fusefs/_machine_code/stamp.txt"
        shutil.copytree(_SCRIPTS, self.top / "scripts", ignore=shutil.ignore_patterns("benchmark"))
        for folder in ("clone/fusefs", "clone/storage", "bin", "tmp"):
            (stage / folder).mkdir()
        for name in ("setup.py", "pyproject.toml", "README.md", "fusefs/hot.py", "../Python.h"):
            (self.top / name).write_text("first")
        for name, text in (("python3", _PYTHON), ("gcc", "#!/bin/sh"), ("pkg-config", "#!/bin/sh")):
            (stage / "bin" / name).write_text(text)
            (stage / "bin" / name).chmod(0o755)

    def start(self, choice="", command=("scripts/fusefs",), **options):
        settings = {"FUSEFS_COMPILED": choice, "PYTHON": "", "FUSEFS_PASSPHRASE": "secret"}
        settings |= {"STAGE": str(self.stage), "TMPDIR": str(self.stage / "tmp")}
        settings["PATH"] = f"{self.stage}/bin:{os.environ['PATH']}"
        options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "cwd": self.top}
        return subprocess.Popen(command, env=os.environ | settings, **options)

    def run(self, choice=""):
        finish(self.start(choice))

    def calls(self, kind):
        lines = (self.stage / "calls").read_text().splitlines()
        return [line.partition(" ")[2] for line in lines if line.startswith(kind)]

    def compiler(self, count=1):
        wait_until(lambda: len(self.calls("compile")) >= count)
        return psutil.Process(int(self.calls("compile")[-1]))

    def wait_for_end(self):
        wait_until(lambda: not os.listdir(self.stage / "tmp"))

    def let_it_end(self, complaint=""):
        (self.stage / "going").write_text(complaint)
        (self.stage / "going").rename(self.stage / "go")
        self.wait_for_end()


def finish(process):
    output, _ = process.communicate(timeout=60)
    assert process.returncode == 0, output


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def clone(tmp_path):
    made = Clone(tmp_path)
    yield made
    made.let_it_end()


def test_two_first_commands_start_one_compiler_that_holds_nothing_of_theirs(clone):
    with open(clone.top / "README.md") as file:
        for process in [clone.start(pass_fds=[file.fileno()]) for _ in range(2)]:
            finish(process)
    compiler = clone.compiler()
    clone.run()
    assert compiler.nice() == 19
    assert os.getsid(compiler.pid) != os.getsid(0)
    assert "FUSEFS_PASSPHRASE" not in compiler.environ()
    for process in (compiler, psutil.Process(os.getsid(compiler.pid))):
        held = [process.cwd(), *(file.path for file in process.open_files())]
        assert not [path for path in held if path.startswith(str(clone.top))]
    assert not clone.stamp.parent.exists()
    clone.let_it_end()
    clone.run()
    assert clone.stamp.read_text() == "first"
    assert (clone.calls("install"), len(clone.calls("compile"))) == (["0"], 1)
    assert not clone.link.is_symlink()


def test_it_starts_again_after_a_logout_or_a_change_of_the_source(clone):
    clone.run()
    os.kill(os.getsid(clone.compiler().pid), signal.SIGTERM)
    clone.wait_for_end()
    clone.run()
    clone.compiler(2)
    (clone.top / "fusefs/hot.py").write_text("second")
    clone.let_it_end()
    assert not clone.stamp.parent.exists()
    clone.run()
    clone.wait_for_end()
    assert clone.stamp.read_text() == "second"


def test_a_deleted_clone_stops_it_and_stays_deleted(clone):
    clone.run()
    compiler = clone.compiler()
    shutil.rmtree(clone.top)
    clone.wait_for_end()
    wait_until(lambda: not compiler.is_running() or compiler.status() == psutil.STATUS_ZOMBIE)
    assert not clone.top.exists()


def test_a_failure_is_logged_and_not_tried_again(clone):
    clone.run()
    clone.let_it_end("no good")
    clone.run()
    assert "no good" in (clone.top / ".venv/compiling.log").read_text()
    assert not os.listdir(clone.stage / "tmp")


def test_whoever_needs_the_machine_code_takes_the_work_over(clone):
    clone.run()
    clone.run("0")
    assert clone.link.is_symlink()
    clone.run("1")
    clone.wait_for_end()
    assert clone.calls("install") == ["0", "1"]


def test_the_tests_wait_for_no_compiler_and_are_a_sample_unless_all_are_asked_for(clone):
    for flags in ((), ("--all",)):
        finish(clone.start(command=["scripts/test", *flags]))
    assert clone.calls("install") == ["0"]
    assert ["--sample" in call for call in clone.calls("test")] == [True, False]
