"""Store: the way into the stack. It holds a few roots, each of which names a tree of blocks."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fusefs.storage.counts.page_allocator import ONE_OWNER
from fusefs.storage.dedup import BlockWriter
from fusefs.storage.file_block.entry import Encoded, Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.free_pool import DEFAULT_BUCKETS
from fusefs.storage.file_block.header import Feature, Header, Settings, features_for
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.file_block.storing import Storing
from fusefs.storage.guests import Guests
from fusefs.storage.layers import Layers
from fusefs.storage.page_id import FOREIGN, KEY_MASK, PageId, describe
from fusefs.storage.pages.backends.file import FilePageIO
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.page_cache import PageCache
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, PageIO, pages_for
from fusefs.storage.pages.syncs import Sync
from fusefs.storage.progress import Progress
from fusefs.storage.space.deduplicator import Deduplicator
from fusefs.storage.space.reclaimer import cap_pages_for
from fusefs.storage.space.rewriter import Rewriter
from fusefs.storage.space.wiper import Remnants, Wiper
from fusefs.storage.transactions.transaction import Client, Transaction
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.data_blocks import Foreign
from fusefs.storage.trees.sparse_bitmap import SparseBitmap

_NODES_PER_STEP = 64


class RewriteCounts(NamedTuple):
    blocks: int
    merged: int  # Links that now lead to an equal block.
    damaged: int  # Blocks that could not be read.
    was_held_up: bool  # Whether a reader kept equal blocks from being merged.


def open_cache(io: PageIO, cache_bytes: int) -> BlockCache:
    return BlockCache(PageCache(io, max(16, cache_bytes // 16 // PAGE_SIZE)))


def _log_bad_copy(is_writable: bool, page_id: PageId) -> None:
    import logging

    remedy = "it will be written anew" if is_writable else "`fusefs scrub` repairs it"
    logging.getLogger(__name__).warning(
        "one copy of %s is damaged, and the other was read: %s", describe(page_id), remedy
    )


class Store:
    """`buckets` are the sizes, in pages, by which free regions are sorted. They are not stored."""

    def __init__(self, blocks: FileBlock, cache_bytes: int) -> None:
        self.layers = Layers(blocks, cache_bytes)
        self.io = blocks.cache.pages.io
        self.latch = blocks.latch
        self.space = self.layers.space
        self.readers = blocks.readers
        self.guests = Guests(self.layers.manager)
        self.data_blocks = self.layers.data_blocks

    @classmethod
    def create(
        cls,
        io: PageIO,
        cache_bytes: int,
        settings: Settings,
        passphrase: str | None = None,
        *,
        max_bytes: int | None = None,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
    ) -> "Store":
        cap_pages = cap_pages_for(max_bytes)
        blocks = FileBlock.create(open_cache(io, cache_bytes), settings, passphrase, buckets)
        blocks.pool.cap_pages = cap_pages
        store = cls(blocks, cache_bytes)
        if settings.guest_cap is not None:
            store.guests.set_cap(settings.guest_cap)
        return store

    @classmethod
    def open(
        cls,
        io: PageIO,
        cache_bytes: int,
        passphrase: Callable[[], str] | None = None,
        *,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
    ) -> "Store":
        """Open the last checkpoint and replay the journal."""
        blocks = FileBlock.open(open_cache(io, cache_bytes), passphrase, buckets=buckets)
        blocks.on_bad_copy = partial(_log_bad_copy, io.writable)
        store = cls(blocks, cache_bytes)
        store.layers.checkpointer.replay()
        return store

    def open_state(self, io: PageIO, cache_bytes: int) -> "Store":
        """Open this or another state of the same image, with no passphrase. A thread may."""
        store = Store(
            FileBlock.open(open_cache(io, cache_bytes), like=self.layers.blocks), cache_bytes
        )
        store.layers.checkpointer.replay()
        return store

    @property
    def header(self) -> Header:
        return self.layers.blocks.header

    @property
    def storing(self) -> Storing:
        return self.layers.blocks.storing

    @property
    def was_forked(self) -> bool:
        return bool(self.header.features & Feature.FORK)

    def become_fork(self) -> None:
        """Let a new store hold foreign links. Its first checkpoint writes the header."""
        features = self.header.features | Feature.FORK.value
        self.layers.blocks.header = replace(self.header, features=features)
        self.layers.nodes.foreign_mask = FOREIGN

    def rest_on(self, foreign: Foreign | None) -> None:
        self.layers.nodes.load_foreign = foreign.node if foreign else None
        self.data_blocks.foreign = foreign

    @property
    def master_key(self) -> bytes:
        cipher = self.layers.blocks.codec.cipher
        return cipher.master_key if cipher else b""

    def read_block(self, page_id: PageId) -> Buffer:
        if self.is_foreign(page_id) and self.data_blocks.foreign:
            return self.data_blocks.foreign.read(page_id)
        return self.layers.blocks.read_data(page_id)

    def is_foreign(self, page_id: PageId) -> bool:
        return bool(page_id & self.layers.nodes.foreign_mask)

    def needs_far_pages(self, storing: Storing) -> bool:
        """Whether `space.take_far_pages` must succeed before a change to this."""
        return storing.copies > 1 and not self.layers.blocks.has_far_pages

    def change_storing(self, storing: Storing) -> None:
        """Only a checkpoint makes it durable, and with it every later transaction."""
        self.layers.blocks.change_storing(storing)
        self.layers.manager.abandon_journal()

    @property
    def writable(self) -> bool:
        return self.latch.writable

    @property
    def dirty(self) -> bool:
        """Whether a checkpoint has anything to do."""
        return self.layers.checkpointer.dirty

    def root(self, slot: int) -> PageId:
        return self.layers.manager.roots[slot]

    def prefetch(self, page_ids: Iterable[PageId], *, is_guess: bool) -> None:
        """Start to fetch blocks side by side, if the image is slow to read."""
        if foreign := self.data_blocks.foreign:
            page_ids = list(page_ids)
            if wanted := list(filter(self.is_foreign, page_ids)):
                foreign.prefetch(wanted, is_guess=is_guess)
        if slow := self.io._as_slow:
            runs = [
                (entry.offset // PAGE_SIZE, pages_for(entry.offset + entry.stored_bytes))
                for entry in map(self.layers.blocks.find, page_ids)
                if isinstance(entry, Entry) and is_plausible(entry)
            ]
            slow.prefetch(runs, is_guess=is_guess)

    def tree(self, root: PageId, owner: int) -> BTree:
        return BTree(self.layers.nodes, root, owner)

    def members(self, bitmap: SparseBitmap) -> Iterator[int]:
        return bitmap.members(self.layers.nodes, self.layers.manager.roots)

    def has_several_links(self, page_id: PageId) -> bool:
        """A foreign block may have."""
        count = self.layers.manager.allocator.ref_count(page_id)
        return count > ONE_OWNER or self.is_foreign(page_id)

    def without_links(self, page_id: PageId, count: int) -> tuple[int, int, list[PageId]]:
        """The links that a block would have left. If none, also its bytes and its own links."""
        if self.is_foreign(page_id):
            return 1, 0, []
        left = self.layers.manager.allocator.ref_count(page_id) - ONE_OWNER + 1 - count
        if left:
            return left, 0, []
        node = self.layers.nodes.read_any(page_id)
        return 0, self.stored_bytes(page_id), list(node.links()) if node else []

    def stored_bytes(self, page_id: PageId) -> int:
        """What a block takes of this image, with its second copy."""
        if page_id & FOREIGN:
            return 0
        found = self.layers.blocks.find(page_id)
        if found is None:  # It has never been written.
            node = self.layers.nodes.dirty.get(page_id & KEY_MASK)
            return 2 * node.size_bytes if node else 0
        size_bytes = len(found.stored) if isinstance(found, Encoded) else found.stored_bytes
        return size_bytes * (1 + found.mirrored)

    @property
    def has_paused_readers(self) -> bool:
        return bool(self.layers.nodes.readers)

    @contextmanager
    def guard(self, root: PageId) -> Iterator[None]:
        """A shared guard for a reader that pauses: writers shadow the tree, and it is not freed.

        It lives in memory, so it works on a full image and needs no clean-up after a crash.
        """
        readers = self.layers.nodes.readers
        readers[root] += 1
        try:
            yield
        finally:
            readers[root] -= 1
            if not readers[root]:
                del readers[root]

    def transaction(self, guest: int = 0) -> AbstractContextManager[Transaction]:
        """With a guest, it is that client's next slot."""
        return self.layers.manager.transaction(guest or Client.OWNER)

    def block_writer(self, transaction: Transaction) -> BlockWriter:
        return self.layers.dedup.writer(transaction)

    def sync(self) -> None:
        """Make every transaction durable, by one journal record if they fit in one."""
        self._seal_record()
        self.layers.checkpointer.finish()
        self.verify()

    def checkpoint(self) -> None:
        self._seal_checkpoint()
        self.layers.checkpointer.finish()
        self.verify()

    def commit_aside(self, *, is_checkpoint: bool) -> Iterator[Sync]:
        """Either of those, less the verifying. It yields each sync, for a thread to wait for."""
        if is_checkpoint:
            self._seal_checkpoint()
        else:
            self._seal_record()
        return self.layers.checkpointer.syncs()

    def _seal_record(self) -> None:
        had_journal = not self.layers.manager.needs_checkpoint
        if not self.layers.checkpointer.seal_record():
            if had_journal:
                self.space.account.grow_journal()
            self._seal_checkpoint()

    def _seal_checkpoint(self) -> None:
        self.latch.require_writable()
        self.space.mend_data()
        self.layers.checkpointer.seal_checkpoint()

    def write_back(self) -> Generator[Progress, None, None]:
        """Write most dirty nodes a few at a time, so that the next checkpoint is short."""
        step_count = len(self.layers.nodes.dirty) // _NODES_PER_STEP
        for step in range(step_count):
            self.layers.nodes.write_back(_NODES_PER_STEP)
            yield Progress(step, step_count)

    def rewrite(
        self, owner: int, has_readers: Callable[[], bool]
    ) -> Generator[Progress, None, RewriteCounts]:
        """Bring what is stored into line with `storing`. The leaves of `owner` link to data."""
        layers, reclaimer = self.layers, self.space.reclaimer
        deduplicator = Deduplicator(layers.manager, layers.dedup, self.space, owner, has_readers)
        yield from deduplicator.run(self.checkpoint)
        yield from reclaimer.drain_recycler()
        rewriter = Rewriter(layers.blocks, layers.checkpointer, self.space)
        yield from rewriter.run()
        return RewriteCounts(
            rewriter.rewritten_count,
            deduplicator.merged_count,
            rewriter.damaged_count,
            deduplicator.was_held_up,
        )

    def wipe(self) -> Generator[Progress, None, Remnants]:
        """Erase every byte that no block holds."""
        layers = self.layers
        left = yield from Wiper(layers.manager, layers.checkpointer, self.space).run()
        return left._replace(damaged_count=left.damaged_count + layers.recycler.counters["damaged"])

    def upgrade(self, *, with_features: bool = False, only: int = 0) -> None:
        """Move the image to the newest format, durably. What it holds is not rewritten."""
        features = features_for(self.io, is_encrypted=self.header.encrypted)
        self.layers.blocks.upgrade(features if with_features else only)

    def verify(self) -> None:
        """Raise if somebody else has deleted, shortened or overwritten the image."""
        self.layers.pages.verify()

    def suspend(self) -> bool:
        """A reader of a file lets writers in, and keeps its caches. False if it cannot.

        A writer's first commit is a checkpoint, or else the first record of an empty journal.
        """
        if slow := self.io._as_slow:
            return slow.suspend()
        first_page, _ = self.layers.blocks.superblock.journal
        return isinstance(self.io, FilePageIO) and self.io.suspend(first_page)

    def resume(self) -> bool:
        """Whether it may read again, since nothing has changed. If not, it must be closed."""
        if slow := self.io._as_slow:
            return slow.resume()
        return isinstance(self.io, FilePageIO) and self.io.resume()

    def close(self) -> None:
        """Release the image. What was not made durable is dropped, as by a crash."""
        allocator = self.layers.manager.allocator
        allocator.halt()
        self.space.end_grant()
        allocator.join()
        self.layers.pages.close()

    def statistics(self) -> dict[str, dict[str, int]]:
        return self.layers.statistics()
