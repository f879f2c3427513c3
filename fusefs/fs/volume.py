"""Volume: an open image, with its trees, its durability and its space."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, Self

from fusefs.fs import orphans, savepoints
from fusefs.fs.budget import LEAF_BYTES, Budget, Reserve
from fusefs.fs.catalog import Catalog, Kind, TreeRecord, make_empty_tree
from fusefs.fs.inode import now_ns
from fusefs.fs.recovery import recover
from fusefs.fs.tree import FileTree, Shared
from fusefs.fs.upkeep import Upkeep
from fusefs.fs.writeback import write_batch
from storage.errors import DamageError, ImageGoneError, is_no_space
from storage.file_block.free_pool import NO_LIMIT
from storage.header import Settings
from storage.page_io import PAGE_SIZE, PageIO
from storage.progress import Progress
from storage.reclaimer import Reclaimer, cap_pages_for
from storage.store import Store

DEFAULT_CACHE_BYTES = 128 << 20

_DEFAULT_SETTINGS = Settings()
_NODES_PER_STEP = 64
# More than enough for the garbage that writers make between two steps of a job.
_CATCH_UP_STEPS = 4
_PAUSING_RESIZES = 2
_NO_MAIN_TREE = "the image has lost its main tree: run `fusefs fsck -y`"


class Usage(NamedTuple):
    total_bytes: int
    available_bytes: int
    used_bytes: int
    image_bytes: int
    max_bytes: int | None
    files: int


class Volume:
    def __init__(self, store: Store, cache_bytes: int = DEFAULT_CACHE_BYTES) -> None:
        self.store = store
        self.cache_bytes = cache_bytes
        self._reclaimer = Reclaimer(store)
        self._budget = Budget(store, self._reclaimer, self._flush_and_tend, cache_bytes)
        self._upkeep = Upkeep(store, self._reclaimer, self._budget, self.flush)
        self.shared = Shared(store, self._budget, cache_bytes)
        self._trees: dict[tuple[Kind, bytes], FileTree] = {}
        self._transactions: list[object] = []  # A token for each open one, outermost first.
        self._has_unsynced_batch = False
        self._closed = False
        self._recover()
        main = self.tree(Kind.MAIN, b"")
        if main is None:
            raise DamageError(_NO_MAIN_TREE)
        self.main = main

    @classmethod
    def create(
        cls,
        io: PageIO,
        settings: Settings = _DEFAULT_SETTINGS,
        *,
        passphrase: str | None = None,
        max_bytes: int | None = None,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
    ) -> Self:
        """Make an empty image, over whatever `io` holds."""
        with _closing_on_failure(io):
            cap_pages = cap_pages_for(max_bytes)
            store = Store.create(io, cache_bytes, settings, passphrase)
            store.blocks.pool.cap_pages = cap_pages
            _make_main_tree(store)
            store.checkpoint()
            return cls(store, cache_bytes)

    @classmethod
    def open(
        cls,
        io: PageIO,
        *,
        passphrase: Callable[[], str] | None = None,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
    ) -> Self:
        with _closing_on_failure(io):
            return cls(Store.open(io, cache_bytes, passphrase), cache_bytes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.interrupt()
        with suppress(*([OSError] if kind else [])):  # The first failure is the one to report.
            self.close()

    @property
    def writable(self) -> bool:
        return self.store.writable

    @property
    def failure(self) -> str | None:
        """Why the volume turned read-only."""
        return self.store.pages.failure

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do."""
        return self.writable and (bool(self.shared.dirty_trees) or self.store.dirty)

    @property
    def has_unsynced_changes(self) -> bool:
        """Whether a crash would lose changes to files. Unlike `dirty`, a sync ends it."""
        return self.writable and (self._has_unsynced_batch or bool(self.shared.dirty_trees))

    @property
    def change_count(self) -> int:
        """It rises with each accepted change."""
        return self._budget.change_count

    @property
    def needs_maintenance(self) -> bool:
        return self._upkeep.can_recycle or self._upkeep.can_tidy

    def tree(self, kind: Kind, name: bytes) -> FileTree | None:
        if (kind, name) not in self._trees:
            record = self.shared.catalog.get(kind, name)
            if record is None:
                return None
            self._trees[kind, name] = FileTree(self.shared, record)
        return self._trees[kind, name]

    def refresh_trees(self) -> None:
        """Make the open trees show what the catalog now says, dropping any waiting change."""
        for (kind, name), tree in list(self._trees.items()):
            record = self.shared.catalog.get(kind, name)
            if record is None or record.tree_id != tree.record.tree_id:
                self._trees.pop((kind, name)).mark_deleted()
            elif record != tree.record or tree.dirty:
                tree.reset(record)

    def flush(self) -> None:
        """Write the waiting changes to the trees. They are not durable yet."""
        self._upkeep.yield_to_changes()
        self._budget.revoke()
        if self.shared.dirty_trees and self.writable:
            self._has_unsynced_batch = True
            try:
                write_batch(self.shared)
            except DamageError:
                if not orphans.replace_damaged_set(self.store):
                    raise
                write_batch(self.shared)

    def prepare(self, cost_bytes: int, reserve: Reserve = Reserve.ALL) -> None:
        """Flush, and secure space for a transaction that the caller makes on the store itself."""
        self._budget.renew(cost_bytes, reserve)
        self._budget.revoke()

    def sync(self) -> None:
        """Make every change so far durable."""
        if self._has_changes():
            self.flush()
            self._require_main_tree()
            self.store.sync()
        elif self.writable:
            self.store.pages.verify()
        self._has_unsynced_batch = False

    def checkpoint(self) -> None:
        """The same, and it empties the journal and frees what was waiting for that."""
        if self._has_changes():
            self.flush()
            self._require_main_tree()
            self.store.checkpoint()
        elif self.writable:
            self.store.pages.verify()
        self._has_unsynced_batch = False

    def peril(self) -> str | None:
        """How to save an image whose file is gone. It then holds every change."""
        try:
            if self.store.pages.io.writable:
                self.store.pages.io.verify()
        except ImageGoneError as error:
            with suppress(OSError):
                self.sync()
            return error.strerror
        except OSError:
            pass  # Closing will say so.
        return None

    def checkpoint_in_steps(self) -> Iterator[Progress]:
        """Write most nodes a few at a time, so that the checkpoint itself is short."""
        step_count = len(self.store.nodes.dirty) // _NODES_PER_STEP
        for step in range(step_count):
            self.store.nodes.write_back(_NODES_PER_STEP)
            yield Progress(step, step_count)
        self.checkpoint()

    def maintain(self, idle: bool) -> bool:
        """Do one short step of background work, and say whether there is more to do now."""
        self._upkeep.step(idle)
        return self._upkeep.can_recycle or (idle and self._upkeep.can_tidy)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's changes or none, across an exception or a crash.

        One that ends before another inside it is undone with that one, and both fail.
        """
        self.prepare(2 * LEAF_BYTES, Reserve.SOME)
        depth, before, token = len(self._transactions), self.shared.catalog.root, object()
        savepoints.begin(self.store, depth)
        self._transactions.append(token)
        try:
            yield
            if self._transactions[-1:] != [token]:
                raise OSError(errno.EBUSY, "transactions ended out of order, and are undone")
            self.flush()
            savepoints.end(self.store, depth, restore=False)
        except BaseException:
            if token in self._transactions:
                self._undo(depth, before)
            raise
        finally:
            if token in self._transactions:
                del self._transactions[depth:]
        self.commit()

    def commit(self) -> None:
        """Sync, unless a transaction is open, whose end will."""
        if not self._transactions:
            self.sync()

    def compact(self) -> Iterator[Progress]:
        return self._between_batches(self._reclaimer.compact)

    def resize(self, max_bytes: int | None) -> Iterator[Progress]:
        """Writes between the steps may land above the new cap, so the last try has no pauses."""
        job = partial(self._reclaimer.resize, max_bytes)
        for _ in range(_PAUSING_RESIZES):
            try:
                return (yield from self._between_batches(job))
            except OSError as error:
                if not is_no_space(error):
                    raise
        for _ in self._between_batches(job):
            continue

    def usage(self) -> Usage:
        store, pool = self.store, self.store.blocks.pool
        if self.dirty:  # So that a deletion shows at once.
            with suppress(OSError):
                self.flush()
                self._upkeep.recycle_some(64)
                store.blocks.settle()
        used_bytes = store.used_bytes
        total_bytes = max(
            used_bytes, min(pool.cap_pages, store.pages.io.capacity_pages()) * PAGE_SIZE
        )
        return Usage(
            total_bytes,
            max(0, total_bytes - used_bytes - store.headroom_bytes - store.checkpoint_bytes),
            used_bytes,
            store.pages.io.page_count() * PAGE_SIZE,
            None if pool.cap_pages == NO_LIMIT else pool.cap_pages * PAGE_SIZE,
            self.main.files,
        )

    def describe(self) -> dict[str, Any]:
        usage, blocks, catalog = self.usage(), self.store.blocks, self.shared.catalog
        header = blocks.header
        raw_bytes = blocks.keys.raw_bytes + sum(b.raw_bytes for b in blocks.staged.values())
        stored_bytes = blocks.keys.stored_bytes + sum(len(b.stored) for b in blocks.staged.values())
        return {
            "format_version": header.version,
            "uuid": header.uuid.hex(),
            "image_bytes": usage.image_bytes,
            "used_bytes": usage.used_bytes,
            "available_bytes": usage.available_bytes,
            "max_bytes": usage.max_bytes,
            "files": usage.files,
            "snapshots": sum(1 for _ in catalog.records(Kind.SNAPSHOT)),
            "branches": sum(1 for _ in catalog.records(Kind.BRANCH)),
            "compress": "zstd" if header.settings.compress else "none",
            "compression_ratio": round(raw_bytes / max(1, stored_bytes), 2),
            "dedup": header.settings.dedup,
            "encrypted": header.encrypted,
            "failure": self.failure,
            "cache_bytes": self.cache_bytes,
            "layers": self.store.statistics(),
        }

    def interrupt(self) -> None:
        """Call when KeyboardInterrupt has cut into an operation, which may be half done."""
        self._budget.revoke()
        self.store.pages.stop("an operation was interrupted: open the image again")

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        with closing(self.store):
            self.checkpoint()
            if self.writable:
                with suppress(OSError):  # Everything is durable, and this only returns space.
                    self._upkeep.finish()
            self._budget.revoke()

    def _has_changes(self) -> bool:
        """A volume that has failed must not report changes as durable."""
        pages = self.store.pages
        changed = pages.io.writable and (bool(self.shared.dirty_trees) or self.store.dirty)
        if changed and pages.failure:
            raise OSError(errno.EIO, pages.failure)
        return changed

    def _require_main_tree(self) -> None:
        """Whatever mistake lost it, the image keeps its last commit."""
        if not savepoints.has_main_tree(self.store, self.shared.catalog.root):
            self.store.pages.stop("a commit would have lost the main tree: open the image again")
            raise DamageError(_NO_MAIN_TREE)

    def _flush_and_tend(self) -> None:
        self.flush()
        if len(self.store.manager.garbage) > 4096:  # Nobody is calling `maintain`.
            self._upkeep.recycle_some(64)
        self.store.tend()

    def _between_batches(self, job: Callable[[], Iterator[Progress]]) -> Iterator[Progress]:
        """Run a job that moves blocks. No accepted change may be waiting for space meanwhile."""
        self.store.pages.require_writable()
        self.flush()
        for progress in job():
            yield progress
            self.flush()
            self._upkeep.recycle_some(_CATCH_UP_STEPS)  # Else a job that waits for it never ends.

    def _undo(self, depth: int, before: int) -> None:
        self._budget.revoke()
        try:
            savepoints.end(self.store, depth, restore=True)
        except OSError as error:
            self.store.pages.stop(f"a transaction could not be undone ({error.strerror})")
            self.shared.catalog.older_root = before  # The next open will undo it.
        self.refresh_trees()
        for tree in self._trees.values() if self.writable else ():
            orphans.delete_unheld(tree)

    def _recover(self) -> None:
        recover(self.shared, self.tree, self.flush)
        try:
            self.checkpoint()
        except OSError as error:
            if not is_no_space(error):
                raise


def _make_main_tree(store: Store) -> None:
    catalog, time_ns = Catalog(store), now_ns()
    with store.transaction() as transaction:
        root = make_empty_tree(transaction, os.geteuid(), os.getegid(), time_ns)
        record = TreeRecord(Kind.MAIN, b"", root, 0, 1, time_ns, os.urandom(16))
        catalog.update(transaction, {record.key: record})


@contextmanager
def _closing_on_failure(io: PageIO) -> Iterator[None]:
    try:
        yield
    except BaseException:
        io.close()
        raise
