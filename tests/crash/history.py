"""Automatic snapshots, pruning, restoring a path, and a clone beside other work, as operations."""

import os

from fusefs.control.requests.retention import prune
from fusefs.control.steps import Context, Mount
from fusefs.fs.history import clone, restore, snapshots
from tests.crash.transfers import TransferDriver
from tests.model.driver import finish


class HistoryDriver(TransferDriver):
    def auto_snapshot(self, name):
        snapshots.take(self.volume, name, self.volume.main, if_changed=False, automatic=True)
        self.volume.commit()

    def prune(self, keep):
        assert finish(prune(Context(self.volume, Mount(), ()), keep, None))

    def restore_paths(self, snapshot, *paths):
        """Like the next one, it takes a checkpoint at each pause, as a mount may."""
        wishes = finish(restore.plan(self.volume, self.volume.main, paths, snapshot))
        self._with_checkpoints(restore.restore(self.volume, wishes))

    def clone_slowly(self, source, path):
        places = *self.inode(b"", source), *self.entry(b"", path)
        self._with_checkpoints(clone.clone(self.volume, *places, os.geteuid(), os.getegid()))
        self.volume.commit()

    def _with_checkpoints(self, steps):
        pauses = [self.volume.checkpoint() for _ in steps]
        assert pauses, "the job was too small to pause"
