"""A lazy tree, with the steps by which a mount brings the host's files into it."""

import os
import tempfile

from fusefs.commands import lazy
from fusefs.fs.lazy.storing import STEP_BYTES
from fusefs.fs.records.inode import ROOT
from tests.crash.aside import AsideDriver
from tests.crash.recording import Recording
from tests.model.driver import Data

_TREE = b"lazy"


class LazyDriver(AsideDriver):
    def take(self, path):
        """Its folder must have been taken."""
        folder, _, name = path.rpartition(b"/")
        assert self._overlay().take(self._find(folder), name)

    def fill(self, path, is_last=True):
        assert self._overlay().fill(self._find(path).number) == is_last

    def _find(self, path):
        return self.inode(_TREE, path)[1] if path else self._overlay().inode(ROOT)

    def _overlay(self):
        return self.volume.overlay(self.tree(_TREE))


def record(image, rng):
    """The host's path and change times are stored, so a replay differs in those bytes."""
    files = {b"d/%d" % n: Data("noise", rng.randrange(1, 90_000), n) for n in range(5)}
    files[b"large"] = Data("text", STEP_BYTES + rng.randrange(1, 9000))
    with tempfile.TemporaryDirectory() as name:
        folder = os.fsencode(os.path.realpath(name))
        os.mkdir(folder + b"/d")
        for path, data in files.items():
            with open(os.path.join(folder, path), "wb") as file:
                file.write(bytes(data))
        recording = Recording(image, driver=LazyDriver)
        for operation in _operations(folder, rng):
            assert recording.apply(operation), operation
            if pause := rng.choice((None, "flush", "sync", "checkpoint")):
                recording.apply((pause,))
    recording.apply(("reopen",))
    return recording


def _operations(folder, rng):
    def edit(path):
        return "write", _TREE, path, rng.randrange(2000), Data("noise", rng.randrange(1, 9000))

    return [
        ("ask", lazy.start_lazy(_TREE, folder)),
        *(("take", b"d"), ("take", b"d/0"), ("fill", b"d/0"), edit(b"d/0")),
        *(("take", b"d/1"), ("unlink", _TREE, b"d/1")),
        *(("take", b"large"), ("fill", b"large", False), ("checkpoint",), ("fill", b"large")),
        *(edit(b"large"), ("fork", _TREE, b"@step")),
        *(("take", b"d/2"), ("chmod", _TREE, b"d/2", 0o700)),
        *(("take", b"d/3"), ("rename", _TREE, b"d/3", b"moved")),
        *(("create", _TREE, b"d/new"), edit(b"d/new"), ("fill", b"moved")),
        ("ask", lazy.freeze_lazy(_TREE, b"before", b"after")),
        ("restore", b"@step", _TREE),
        *(("take", b"d/4"), ("fill", b"d/4"), edit(b"d/4")),
        *(("delete_tree", b"@step"), ("delete_tree", _TREE), ("maintain",)),
    ]
