"""A command that only talks to a daemon does not wait for the file system to load."""

import pkgutil
import subprocess
import sys

from fusefs import commands
from fusefs.cli.command_list import NAMES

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


def test_a_snapshot_of_a_mount_loads_nothing_slow(mounted):
    program = (
        "import sys; before = set(sys.modules); from fusefs.cli import main; assert main() == 0; "
        "print(*sys.modules.keys() - before)"
    )
    words = ["snapshot", "create", mounted.path, "one"]
    loaded = subprocess.check_output([sys.executable, "-c", program, *words], text=True).split()
    slow = {"ctypes", "pathlib", "shlex", "signal", "socket", "threading"}
    assert [name for name in loaded if name in slow or _is_heavy(name)] == []
