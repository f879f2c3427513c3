"""A commit in flight, as operations: the daemon's part, and that of the thread that syncs."""

from tests.crash.history import HistoryDriver

DURABLE = object()  # The result of the operation in which the commit is reported as done.


class AsideDriver(HistoryDriver):
    commit = _sync = None

    def seal(self, kind):
        self.commit = self.volume.commit_aside(is_checkpoint=kind == "checkpoint")
        return self.resume()

    def end_sync(self):
        """The thread is done, and nobody has noticed yet."""
        if self._sync:
            self._sync.wait()

    def resume(self):
        commit, self.commit = self.commit, None
        if commit is None:
            return None
        self._sync = next(commit, None)
        if self._sync is None:
            return DURABLE
        self.commit = commit
        return None

    def scatter(self):
        """Write what waits to the lowest free pages, which are those that were freed last."""
        layers = self.volume.store.layers
        self.volume.flush()
        layers.blocks.apply_frees()
        layers.blocks.pool.reset()
        layers.nodes.write_back()
        layers.blocks.save_keys()
        layers.blocks.cache.flush()

    def reopen(self, new_passphrase=None):
        self.commit = None
        super().reopen(new_passphrase)
