"""FileSystem: an open image, with its trees, its durability and its space."""

import errno
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Final, Self

from fusefs.fs import savepoints
from fusefs.fs.batch.batch import Batch
from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.lazy.hosts import Hosts, label_of
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.origin import Origin, open_origin
from fusefs.fs.posix import orphans
from fusefs.fs.records.catalog import Catalog, Kind, TreeRecord, make_empty_tree
from fusefs.fs.records.inode import now_ns
from fusefs.fs.records.settings import (
    SETTINGS,
    from_stored,
    split_off_storing,
    texts_of,
    tidied,
    to_stored,
)
from fusefs.fs.recovery import recover
from fusefs.jobs import finish
from fusefs.storage import (
    Feature,
    PageIO,
    Progress,
    Reserve,
    Settings,
    Store,
    Storing,
    Sync,
    Usage,
)
from fusefs.storage.errors import DamageError, ImageGoneError, is_no_space
from fusefs.storage.limits import BLOCK_BYTES, PAGE_SIZE

DEFAULT_CACHE_BYTES: Final = 128 << 20

_DEFAULT_SETTINGS: Final = Settings()
# Free regions are sorted by each size that a block can have, and coarsely above that.
_BUCKETS: Final = (*range(1, BLOCK_BYTES // PAGE_SIZE + 2), 32, 64, 256, 1024)
# More than enough for the garbage that writers make between two steps of a job.
_CATCH_UP_STEPS: Final = 4
_PAUSING_RESIZES: Final = 2
_NO_MAIN_TREE: Final = "the image has lost its main tree: run `fusefs fsck -y` on a copy"


class FileSystem:
    def __init__(
        self, store: Store, cache_bytes: int = DEFAULT_CACHE_BYTES, origin: str | None = None
    ) -> None:
        """`origin` is where the user says that a fork's origin is."""
        self.store = store
        self.cache_bytes = cache_bytes
        self.batch = Batch(store, cache_bytes)
        self.origin: Origin | None = open_origin(store, cache_bytes, origin)
        self._trees: dict[tuple[Kind, bytes], FileTree] = {}
        self.hosts = Hosts(self.batch.catalog)
        self._overlays: dict[FileTree, Overlay] = {}
        self._transactions: list[object] = []  # A token for each open one, outermost first.
        self.settings_count = 0  # It rises with each change of the settings.
        self._users: Counter[FileTree] = Counter()
        self._synced_count = 0
        # Whoever sets the first must sync before reporting on any work that has set the second.
        self.postpones_commits = self.owes_commit = False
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
        first_state: Callable[[Store], None] | None = None,
    ) -> Self:
        """Make an image, over whatever `io` holds. It is empty, unless it has a `first_state`."""
        with _closing_on_failure(io):
            store = Store.create(
                io, cache_bytes, settings, passphrase, max_bytes=max_bytes, buckets=_BUCKETS
            )
            (first_state or _make_main_tree)(store)
            store.checkpoint()
            return cls(store, cache_bytes)

    @classmethod
    def open(
        cls,
        io: PageIO,
        *,
        passphrase: Callable[[], str] | None = None,
        cache_bytes: int = DEFAULT_CACHE_BYTES,
        origin: str | None = None,
    ) -> Self:
        with _closing_on_failure(io):
            store = Store.open(io, cache_bytes, passphrase, buckets=_BUCKETS)
            return cls(store, cache_bytes, origin)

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
        """Why it turned read-only."""
        return self.store.latch.failure

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do."""
        return self.writable and (bool(self.batch.dirty_trees) or self.store.dirty)

    @property
    def has_unsynced_changes(self) -> bool:
        """Whether a crash would lose changes to files. Unlike `dirty`, a sync ends it."""
        return self.writable and self._synced_count != self.batch.change_count

    @property
    def change_count(self) -> int:
        """It rises with each accepted change."""
        return self.batch.change_count

    @property
    def needs_maintenance(self) -> bool:
        return self.store.space.can_recycle or self.store.space.can_tidy

    def tree(self, kind: Kind, name: bytes) -> FileTree | None:
        if (kind, name) not in self._trees:
            record = self.batch.catalog.get(kind, name)
            if record is None:
                return None
            self._trees[kind, name] = FileTree(self.batch, record)
        return self._trees[kind, name]

    def host_base(self, tree: FileTree) -> FileTree | None:
        """What a lazy tree has touched, as the host had it. None for any other tree."""
        record = self.batch.catalog.host_base(tree.record.tree_id)
        return self.tree(Kind.BASE, record.name) if record else None

    def overlay(self, tree: FileTree) -> Overlay | None:
        if tree not in self._overlays and (base := self.host_base(tree)):
            self._overlays[tree] = Overlay(tree, base, self.hosts)
        return self._overlays.get(tree)

    def host_folders(self) -> list[str]:
        """Those that lazy trees rest on, to be shown."""
        if not self.store.header.features & Feature.LAZY_TREES:
            return []
        catalog = self.batch.catalog
        keys = {it.uuid for it in catalog.records(Kind.BASE) if it.is_host_base}
        return sorted(label_of(catalog, key) for key in keys)

    def refresh_trees(self) -> None:
        """Make the open trees show what the catalog now says, dropping any waiting change."""
        for (kind, name), tree in list(self._trees.items()):
            record = self.batch.catalog.get(kind, name)
            if record is None or record.tree_id != tree.record.tree_id:
                self._trees.pop((kind, name)).mark_deleted()
                self._overlays.pop(tree, None)
            elif record != tree.record or tree.dirty:
                tree.reset(record)

    @contextmanager
    def using(self, *trees: FileTree | None) -> Iterator[None]:
        """Keep snapshots from being pruned while a job reads them."""
        users = Counter(filter(None, trees))
        self._users += users
        try:
            yield
        finally:
            self._users -= users

    def has_users(self) -> bool:
        return bool(self._users)

    def is_in_use(self, tree: FileTree) -> bool:
        return tree in self._users

    def settings(self) -> dict[str, str]:
        stored = {**from_stored(self.batch.catalog.settings()), **texts_of(self.store.storing)}
        return {name: stored.get(name, setting.default) for name, setting in SETTINGS.items()}

    def change_settings(self, values: Mapping[str, str]) -> None:
        """All or none. Any real change needs format 2, and upgrades the image."""
        values, store = tidied(values), self.store
        store.latch.require_writable()
        if store.header.version == 1 and values.items() <= self.settings().items():
            return
        storing, others = split_off_storing(store.storing, values)
        finish(self.prepare_for(storing))
        if store.needs_far_pages(storing):
            raise OSError(errno.EIO, "damage or a lack of room is in the way: run `fusefs scrub`")
        if storing.copies > store.storing.copies:
            self.prepare(store.space.apart_bytes)
        self.prepare(2 * LEAF_BYTES, Reserve.NONE)  # A new policy is a way out of a full image.
        self.require_format_2()
        if others:
            with store.transaction() as transaction:
                self.batch.catalog.update_settings(transaction, to_stored(others))
        if storing != store.storing:
            store.change_storing(storing)
            self.batch.dedup, self.batch.copies = storing.dedup, storing.copies
        self.settings_count += 1
        self.commit()

    def prepare_for(self, storing: Storing) -> Generator[Progress, None, None]:
        """The long part of a change of settings, for a caller that wants it in steps."""
        if self.store.needs_far_pages(storing):
            self.prepare(self.store.space.apart_bytes)
            self.require_format_2()
            yield from self.between_batches(self.store.space.take_far_pages)

    def require_format_2(self) -> None:
        """Whoever calls this tells the user if the version has changed."""
        if self.store.header.version == 1:
            self.store.upgrade()

    def flush(self) -> None:
        """Write the waiting changes to the trees. They are not durable yet."""
        self.batch.write()

    def prepare(self, cost_bytes: int, reserve: Reserve = Reserve.ALL) -> None:
        """Flush, and get space for a transaction that the caller makes on the store itself."""
        self.batch.prepare(cost_bytes, reserve)

    def sync(self) -> None:
        """Make every change so far durable."""
        if self._has_changes():
            self.flush()
            self._require_main_tree()
            self.store.sync()
        elif self.writable:
            self.store.verify()
        self._synced_count = self.batch.change_count

    def checkpoint(self) -> None:
        """The same, and it empties the journal and frees what was waiting for that."""
        if self._has_changes():
            self.flush()
            self._require_main_tree()
            self.store.checkpoint()
        elif self.writable:
            self.store.verify()
        self._synced_count = self.batch.change_count

    def commit_aside(self, *, is_checkpoint: bool) -> Iterator[Sync]:
        """`sync` or `checkpoint`, yielding each sync of the image for a thread to wait for.

        Any other work may go on at a yield. It covers the changes that came before its first step.
        """
        count = self.batch.change_count
        if self._has_changes():
            self.flush()
            self._require_main_tree()
            yield from self.store.commit_aside(is_checkpoint=is_checkpoint)
            if self.failure:
                raise OSError(errno.EIO, self.failure)
        if self.writable:
            try:
                self.store.io.verify()
            except OSError:
                # This fails too, but a file that is gone first gets what was accepted meanwhile.
                self.sync()
        self._synced_count = max(self._synced_count, count)

    def peril(self) -> str | None:
        """How to save an image whose file is gone. It then holds every change."""
        try:
            if self.store.io.writable:
                self.store.io.verify()
        except ImageGoneError as error:
            with suppress(OSError):
                self.sync()
            return error.strerror
        except OSError:
            pass  # Closing will say so.
        return None

    def checkpoint_in_steps(self) -> Generator[Progress, None, None]:
        """Write most nodes a few at a time, so that the checkpoint itself is short."""
        yield from self.store.write_back()
        self.checkpoint()

    def maintain(self, idle: bool) -> bool:
        """Do one short step of background work, and say whether there is more to do now."""
        space = self.store.space
        if space.can_recycle and not space.can_recycle_beside_grant():
            self.flush()
        space.step(idle)
        return space.can_recycle or (idle and space.can_tidy)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's changes or none, across an exception or a crash.

        One that ends before another inside it is undone with that one, and both fail.
        """
        self.prepare(2 * LEAF_BYTES, Reserve.SOME)
        depth, before, token = len(self._transactions), self.batch.catalog.root, object()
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
        """Sync, unless the end of an open transaction will, or whoever postpones commits."""
        if self._transactions:
            return
        if self.postpones_commits and not self.failure:
            self.flush()
            self.owes_commit = True
        else:
            self.sync()

    def compact(self) -> Iterator[Progress]:
        return self.between_batches(self.store.space.compact)

    def resize(self, max_bytes: int | None) -> Iterator[Progress]:
        """Writes between the steps may land above the new cap, so the last try has no pauses."""
        job = partial(self.store.space.resize, max_bytes)
        for _ in range(_PAUSING_RESIZES):
            try:
                return (yield from self.between_batches(job))
            except OSError as error:
                if not is_no_space(error):
                    raise
        finish(self.between_batches(job))

    def usage(self, *, is_brief: bool = False) -> Usage:
        if self.dirty:  # So that a deletion shows at once.
            with suppress(OSError):
                self.flush()
                self.store.space.show_frees(is_brief=is_brief)
        return self.store.space.usage()

    def interrupt(self) -> None:
        """Call when KeyboardInterrupt has cut into an operation, which may be half done."""
        self.batch.end_grant()
        self.store.latch.trip("an operation was interrupted: open the image again")

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self.hosts.close()
        with closing(self.store), ExitStack() as last:
            if self.origin:
                last.callback(self.origin.release)
            self.checkpoint()
            if self.writable:
                with suppress(OSError):  # Everything is durable, and this only returns space.
                    self.store.space.finish()
            self.batch.end_grant()

    def _has_changes(self) -> bool:
        """Once it has failed it must not report changes as durable."""
        changed = self.store.io.writable and (bool(self.batch.dirty_trees) or self.store.dirty)
        if changed and self.failure:
            raise OSError(errno.EIO, self.failure)
        return changed

    def _require_main_tree(self) -> None:
        """Whatever mistake lost it, the image keeps its last commit."""
        if not savepoints.has_main_tree(self.store, self.batch.catalog.root):
            self.store.latch.trip("a commit would have lost the main tree: open the image again")
            raise DamageError(_NO_MAIN_TREE)

    def between_batches(
        self, job: Callable[[], Iterator[Progress]]
    ) -> Generator[Progress, None, None]:
        """Run a job that moves blocks. No accepted change may be waiting for space meanwhile."""
        self.store.latch.require_writable()
        self.flush()
        for progress in job():
            yield progress
            self.flush()
            self.store.space.recycle(_CATCH_UP_STEPS)  # Else a job that waits for it never ends.

    def _undo(self, depth: int, before: int) -> None:
        self.batch.end_grant()
        try:
            savepoints.end(self.store, depth, restore=True)
        except OSError as error:
            self.store.latch.trip(f"a transaction could not be undone ({error.strerror})")
            self.batch.catalog.older_root = before  # The next open will undo it.
        self.refresh_trees()
        for tree in self._trees.values() if self.writable else ():
            orphans.delete_unheld(tree)

    def _recover(self) -> None:
        recover(self.batch, self.tree)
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
