"""All that mounts nothing works without Linux, and the rest says so in one line."""

import os
import subprocess
import sys

import pytest

from tests.releases import PROJECT


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("platform", "function"),
    [
        *(("darwin", function) for function in ("imports", "commands", "refusals")),
        ("freebsd14", "library"),
    ],
)
def test_on_another_system(platform, function, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.host.without_linux", platform, function],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(PROJECT), "XDG_STATE_HOME": str(tmp_path / "state")},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
