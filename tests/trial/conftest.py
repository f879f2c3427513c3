import os
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

from fusefs.cli import main
from fusefs.cli.terminal.output import progress_bar
from fusefs.control import unmount
from fusefs.host import mount_table
from fusefs.trial.image.image import USERS
from fusefs.trial.state.state import FolderState
from fusefs.trial.trials import Trials
from tests.cli.running import run_cli

GIT = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{
        f"GIT_{role}_{field}": value
        for role in ("AUTHOR", "COMMITTER")
        for field, value in (("NAME", "A"), ("EMAIL", "a@b.test"), ("DATE", "2020-01-01T00:00Z"))
    },
}


def shell(folder, line):
    done = subprocess.run(["sh", "-ec", line], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Project:
    """A real folder. `begin` is quicker than `run`: it gives the copy's own path to work in."""

    def __init__(self, path):
        self.path = path
        self.state = FolderState(str(path))
        self.warnings = []
        self._use = None

    def run(self, *words, **options):
        return run_cli("run", *words, cwd=self.path, **options)

    def trial(self, *words):
        return main(["trial", *words, "-C", str(self.path)])

    def names(self):
        return [trial.name for trial in self.state.load().trials]

    def begin(self, name=None, **options):
        with (
            closing(Trials(str(self.path), self.warnings.append, progress_bar)) as trials,
            trials.working(create=True),
        ):
            if not trials.image.live_mount():  # On a busy machine, polling only slows it.
                run_cli(
                    "mount", self.state.image, self.state.mount_point, "--create", "-o", "nopoll"
                )
            trial, _ = trials.begin(name, ["test"], **options)
            self._use = self._use or self.state.lock_file(USERS, shared=True)
            return Path(trials.image.path_of(trial))

    def release(self):
        """Unmount, as the end of the last run does."""
        if self._use:
            self._use.close()
            self._use = None
            unmount.unmount(self.state.mount_point)


@pytest.fixture
def project(tmp_path, mounts, monkeypatch):
    for name, value in GIT.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "project").mkdir()
    made = Project(tmp_path / "project")
    yield made
    try:
        made.release()
        assert not mount_table.at(made.state.mount_point)
    finally:
        with suppress(OSError):
            unmount.unmount(made.state.mount_point)
    if os.path.exists(made.state.image):
        assert main(["fsck", made.state.image]) == 0
