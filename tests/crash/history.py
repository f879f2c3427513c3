"""Pruning, restoring, purging, merging, a slow clone and mending, as operations."""

import os

from fusefs.commands.mending import scrub_from
from fusefs.commands.merging import merge_branch
from fusefs.commands.retention import prune
from fusefs.commands.upkeep import purge, wipe
from fusefs.fs.history import clone, restore, snapshots
from fusefs.jobs import finish
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.commands.running import steps_on
from tests.crash.transfers import TransferDriver
from tests.fs.check.images import entries_of, ruined, starting
from tests.model.driver import open_volume


class HistoryDriver(TransferDriver):
    def auto_snapshot(self, name):
        snapshots.take(self.volume, name, self.volume.main, if_changed=False, automatic=True)
        self.volume.commit()

    def prune(self, keep):
        assert finish(steps_on(self.volume, prune(keep, None)))

    def restore_paths(self, snapshot, *paths):
        """Like the next one, it takes a checkpoint at each pause, as a mount may."""
        plans = finish(restore.plan(self.volume, self.volume.main, paths, snapshot))
        self._with_checkpoints(restore.restore(self.volume, plans))

    def purge_paths(self, *paths):
        self._with_checkpoints(steps_on(self.volume, purge(list(paths), False)))
        finish(steps_on(self.volume, wipe()))

    def merge(self, source, into, prefer=""):
        """None is the main tree."""
        self._with_checkpoints(steps_on(self.volume, merge_branch(source, into, None, prefer)))

    def ask(self, request):
        finish(steps_on(self.volume, request))

    def clone_slowly(self, source, path):
        places = *self.inode(b"", source), *self.entry(b"", path)
        self._with_checkpoints(clone.clone(self.volume, *places, os.geteuid(), os.getegid()))
        self.volume.commit()

    def mend_from_copy(self):
        """Only reads see the damage, so each cut can be held to a clean fsck and to every byte."""
        self.volume.checkpoint()
        io = self.volume.store.io
        image = bytes(io.data)
        lost = [entry for (kind, _), entry in entries_of(image).items() if kind == "data"][-3:]
        io.data[:] = ruined(image, *lost)
        with open_volume(MemoryPageIO(image, writable=False), self.passphrase) as copy:
            found = scrub_from(starting(self.volume), starting(copy), lambda _: None)["problems"]
        assert found
        assert all(problem["repaired"] for problem in found)

    def _with_checkpoints(self, steps):
        pauses = [self.volume.checkpoint() for _ in steps]
        assert pauses, "the job was too small to pause"
