"""Running commands without root, in a private mount namespace with its own /dev/fuse node."""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import fusefs
from tests.cli.running import COMMAND, TIMEOUT_SECONDS
from tests.mount.mounts import need_root

# Any user id that has a name will do: fusermount3 records who mounted.
NOBODY = 65534


def reachable_by_all(needed, staging):
    """Commands that show Python and the project to any user, and nothing else of a private home."""
    binds, covers = [], set()
    for index, path in enumerate(sorted(needed)):
        private = [folder for folder in path.parents if not folder.stat().st_mode & 0o001]
        if private:
            covers.add(private[-1])
            binds.append((path, staging / str(index)))
    return [
        *(["mount", "--mkdir", "--bind", path, staged] for path, staged in binds),
        *(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", folder] for folder in covers),
        *(["mount", "--mkdir", "--bind", staged, path] for path, staged in binds),
    ]


@pytest.fixture
def run_isolated(mounts):
    """Run a root shell script, in which `as_user` and `$FUSEFS` are defined, and return its output.

    The namespace has its own processes too, so nothing outlives the script.
    """
    need_root()
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        top.chmod(0o755)
        (top / "home").mkdir()
        os.chown(top / "home", NOBODY, NOBODY)
        project = Path(fusefs.__file__).resolve().parents[1]
        needed = {Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve(), project}
        setup = [
            ["mount", "--mkdir", "-t", "tmpfs", "-o", "mode=755", "tmpfs", top / "own"],
            ["mknod", "-m", "666", top / "own/fuse", "c", "10", "229"],
            ["mount", "--bind", top / "own/fuse", "/dev/fuse"],
            *reachable_by_all(needed, top / "own"),
        ]
        preamble = "\n".join(shlex.join(map(str, command)) for command in setup)
        preamble += (
            f'\nas_user() {{ setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups "$@"; }}'
        )

        def run(script):
            done = subprocess.run(
                ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-e"],
                input=f"{preamble}\n{script}",
                cwd=top / "home",
                env={
                    "PATH": os.environ["PATH"],
                    "HOME": str(top / "home"),
                    "FUSEFS": " ".join(COMMAND),
                    "PYTHONPATH": str(project),
                },
                capture_output=True,
                text=True,
                timeout=TIMEOUT_SECONDS,
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout

        yield run
