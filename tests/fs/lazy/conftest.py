import os

import pytest

from fusefs.commands import lazy
from fusefs.commands.diff import diff
from fusefs.commands.trees import create_snapshot, delete_trees, rollback_branch
from fusefs.control import target


class Lazy:
    """The branch "t" of a mounted image, over the folder `host`."""

    def __init__(self, mounted, host):
        self.mounted, self.host = mounted, host
        self.folder = os.fsencode(host.resolve())
        self.path = mounted.path / ".branches/t"

    def ask(self, request):
        return target.run(str(self.mounted.path), request)

    def start(self, name="t", **options):
        self.ask(lazy.start_lazy(name.encode(), self.folder, **options))
        self.name, self.path = name.encode(), self.mounted.path / ".branches" / name
        return self.path

    def give(self):
        self.ask(lazy.give_folder(self.folder))

    def snapshot(self, name):
        self.ask(create_snapshot(name.encode(), self.name))

    def roll_back(self, name):
        return self.ask(rollback_branch(name.encode(), self.name)).decode()

    def complete(self, **options):
        return self.ask(lazy.complete_lazy(self.name, self.folder, **options))

    def freeze(self):
        """The folders in which the stored base and the stored tree are seen."""
        seen = [self.mounted.path / ".snapshots" / name for name in ("old", "new")]
        if seen[0].exists():
            self.ask(delete_trees("snapshot", [b"old", b"new"]))
        self.ask(lazy.freeze_lazy(self.name, b"old", b"new"))
        return seen

    def changes(self, old=None, new=None):
        if old is None:
            self.freeze()
        found = self.ask(diff((old or "old").encode(), (new or "new").encode()))
        return [f"{it['status']} {os.fsdecode(it['path'])}" for it in found]


@pytest.fixture
def tree(mounted, tmp_path):
    (tmp_path / "host").mkdir()
    return Lazy(mounted, tmp_path / "host")
