"""A command that only talks to a daemon does not wait for the file system to load."""

import os
import pkgutil
import subprocess
import sys
from pathlib import Path

from fusefs import commands
from fusefs.cli import main
from fusefs.cli.command_list import NAMES
from fusefs.passphrase import VARIABLE

# These open images, or make and read archives and streams, themselves.
_WORKERS = {"export", "import", "mkfs", "mount", "passwd", "receive", "run", "send", "trial"}
_WORKERS |= {"backup"}  # It frames a stream, as `send` does.
_LIGHT = {"errors", "location", "progress"}
_PROGRAM = """
import importlib, sys
from fusefs.cli import command_list, dispatch
for name in sys.argv[1:]:
    importlib.import_module(name) if "." in name else command_list.build_parser([name])
    for module in sorted(sys.modules):
        print(name, module)
"""


def _is_heavy(module):
    top, package, inner = f"{module}..".split(".")[:3]
    if top == "fusefs" and package == "storage":
        return bool(inner) and inner not in _LIGHT
    return top == "fusefs" and package in ("fs", "mirror", "mount", "stream", "transfer")


def test_no_command_loads_the_file_system_to_make_its_request():
    modules = pkgutil.iter_modules(commands.__path__, "fusefs.commands.")
    names = [module.name for module in modules if module.name != "fusefs.commands.users"]
    names += [name for name in NAMES if name not in _WORKERS]
    output = subprocess.check_output([sys.executable, "-c", _PROGRAM, *names], text=True)
    loaded = [line.split() for line in output.splitlines()]
    assert {name for name, _ in loaded} == set(names)
    assert next(([name, module] for name, module in loaded if _is_heavy(module)), None) is None


def _run_listing_modules(*words, **options):
    program = (
        "import sys; before = set(sys.modules); from fusefs.cli import main; code = main(); "
        "print(code, *sys.modules.keys() - before)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *words], capture_output=True, text=True, **options
    )
    *output, last = done.stdout.splitlines()
    code, *loaded = last.split()
    return (int(code), output, done.stderr), loaded


def test_a_snapshot_of_a_mount_loads_nothing_slow(mounted):
    ending, loaded = _run_listing_modules("snapshot", "create", mounted.path, "one", "--wait=0")
    slow = {"ctypes", "pathlib", "shlex", "signal", "socket", "threading"}
    assert ending == (0, [], "")
    assert [name for name in loaded if name in slow or _is_heavy(name)] == []


def test_plain_commands_skip_the_parser_and_do_what_it_would(mounted, capfd):
    top = Path(mounted.path)
    (top / "a").write_text("a")
    for kind, *names in (["snapshot", "one"], ["branch", "two"], ["snapshot"]):
        (code, output, errors), loaded = _run_listing_modules(kind, "create", ".", *names, cwd=top)
        (name,) = names + output
        assert (code, errors) == (0, "")
        assert not {"argparse", "typing", "fusefs.commands"} & set(loaded)
        folder = ".snapshots" if kind == "snapshot" else ".branches"
        assert (top / folder / name / "a").read_text() == "a"
    for words in (["snapshot", "create", str(top), "one"], ["branch", "create", str(top), "a/b"]):
        assert main(words) == 1
        assert _run_listing_modules(*words)[0] == (1, [], capfd.readouterr().err)
    ending = _run_listing_modules("snapshot", "create", top / ".branches/two", "three")[0]
    assert "not of branch 'two'" in ending[2]
    secret = {**os.environ, VARIABLE: "unused"}
    assert "not encrypted" in _run_listing_modules("snapshot", "create", top, env=secret)[0][2]
