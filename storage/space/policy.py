"""What is done about space, and when: promises to writers, and the work between their changes."""

import errno
from collections.abc import Generator, Iterator
from enum import Enum
from itertools import islice
from typing import Final, NamedTuple

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.errors import no_space
from fusefs.storage.file_block.entry import MAX_RAW_BYTES
from fusefs.storage.file_block.free_pool import NO_LIMIT
from fusefs.storage.page_recycler import PageRecycler
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.progress import Progress
from fusefs.storage.space.account import Account
from fusefs.storage.space.reclaimer import Reclaimer
from fusefs.storage.transactions.manager import TransactionManager

_MIN_GRANT_BYTES, _MAX_GRANT_BYTES = 1 << 20, 8 << 20
_MAX_GARBAGE_PAGES: Final = 4096  # More waits only if nobody is calling `step`.
_BURST_STEPS: Final = 64
_BRIEF_STEPS: Final = 3
_LAST_WRITE_BYTES: Final = 1 << 20  # About what a full image has left, and cannot promise.
_MAX_UNUSABLE_BYTES: Final = 4 << 20
_PACKING_STEPS: Final = 12
_MENDED_BLOCKS: Final = 256
# Closing does only so much. The rest resumes when a writer next opens the image.
_CLOSING_STEPS: Final = 256
_CLOSING_COMPACT_BYTES: Final = 64 << 20


class Reserve(Enum):
    """How much of the reserve a change must leave, in quarters."""

    ALL = 4  # It may need more space.
    SOME = 1  # It deletes, which frees nothing if a snapshot holds the same data.
    NONE = 0  # It deletes a snapshot, a branch or an orphan: the last way out of a full image.


class Usage(NamedTuple):
    total_bytes: int
    available_bytes: int
    used_bytes: int
    image_bytes: int
    max_bytes: int | None


class Space:
    def __init__(
        self,
        manager: TransactionManager,
        recycler: PageRecycler,
        checkpointer: Checkpointer,
        cache_bytes: int,
    ) -> None:
        self._blocks = manager.blocks
        self._manager = manager
        self._recycler = recycler
        self._checkpointer = checkpointer
        self.account = Account(manager.blocks, manager, checkpointer)
        self.reclaimer = Reclaimer(manager, recycler, checkpointer, self.account)
        self._max_grant_bytes = max(_MIN_GRANT_BYTES, min(_MAX_GRANT_BYTES, cache_bytes // 8))
        self._granted_bytes = 0
        self._refused_free_bytes = 0  # What seemed free when a write was last refused.
        self._tidying: Generator[Progress, None, None] | None = None
        self._packing: Iterator[Progress] | None = None
        # Log slots. Tidying follows only a change, and work that failed waits for the next one.
        self._tidied_at = 0
        self._failed_at = -1

    def grant(self, least_bytes: int, reserve: Reserve) -> int:
        """Promise at least so much to changes that will come as one transaction, or raise ENOSPC.

        Those of the last grant must have come.
        """
        account = self.account
        if len(self._manager.garbage) > _MAX_GARBAGE_PAGES:
            self.recycle(_BURST_STEPS)
        account.limit_unwritten()
        usual_bytes = min(max(account.image_bytes // 4, _MIN_GRANT_BYTES), self._max_grant_bytes)
        if self._blocks.storing.is_slow:  # Everybody waits while a batch is compressed.
            usual_bytes = _MIN_GRANT_BYTES
        size_bytes = max(least_bytes, usual_bytes)
        self._pack_some(size_bytes + account.headroom_bytes)
        if not account.ensure(size_bytes + account.headroom_bytes):
            if not self._make_room(least_bytes, reserve):
                if least_bytes <= _MAX_UNUSABLE_BYTES:
                    free_bytes = self._free_bytes(self._total_bytes())
                    # Any more was refused by the host, which may relent with no write to show it.
                    most_bytes = _MAX_UNUSABLE_BYTES + account.reserve_bytes
                    self._refused_free_bytes = min(free_bytes, most_bytes)
                raise no_space(has_readers=self._blocks.readers.any)
            spare_bytes = account.spare_bytes - account.headroom_bytes
            size_bytes = max(least_bytes, min(size_bytes, spare_bytes))
        if reserve is Reserve.ALL:
            self._refused_free_bytes = 0
        self._granted_bytes = size_bytes
        return size_bytes

    def end_grant(self) -> None:
        """Call before any transaction, which tidying must not run across."""
        self._granted_bytes = 0
        if self._tidying:
            tidying, self._tidying = self._tidying, None
            tidying.close()

    def can_lend(self, size_bytes: int) -> bool:
        """Whether data may take so much, and still leave half of the reserve."""
        account = self.account
        return account.ensure(account.headroom_bytes - account.reserve_bytes // 2 + size_bytes)

    def make_room_to_move(self, size_bytes: int, *, grows: bool = False) -> bool:
        """Room for new forms of stored blocks. Unless they grow, it comes back at a checkpoint."""
        account = self.account
        account.limit_unwritten()
        if grows:
            return self._make_room(size_bytes, Reserve.ALL)
        lent_bytes = size_bytes + account.headroom_bytes - account.reserve_bytes // 2
        return self.reclaimer.make_room(lent_bytes) or self.can_lend(size_bytes)

    def mend_data(self) -> None:
        """Call before a checkpoint. It gives some file data that has a bad copy two new ones."""
        blocks = self._blocks
        for done in range(min(len(blocks.weak_data), _MENDED_BLOCKS)):
            if not self.can_lend(2 * MAX_RAW_BYTES):
                if not done:
                    blocks.weak_data.clear()  # The next read will find them again.
                return
            try:
                blocks.relocate(blocks.weak_data.pop())
            except OSError as error:
                if error.errno != errno.EIO:  # With both copies bad, its readers will say so.
                    raise
            blocks.spill()

    def can_recycle_beside_grant(self) -> bool:
        """The recycler must not spend what the waiting changes were promised."""
        return self.account.ensure(self._granted_bytes + self.account.reserve_bytes, grow=False)

    @property
    def can_recycle(self) -> bool:
        try:
            return self._may_work and self._recycler.has_work
        except OSError:
            self._failed_at = self._slot
            return False

    @property
    def can_tidy(self) -> bool:
        """It waits for the checkpoint that ends a burst of changes."""
        if not self._may_work or self._granted_bytes:
            return False
        is_due = self._tidied_at != self._slot and not self._checkpointer.dirty
        return bool(self._tidying) or is_due

    def step(self, idle: bool) -> None:
        """One short step of background work."""
        try:
            if self.can_recycle:
                self.reclaimer.recycle()
            elif idle and self.can_tidy:
                self._tidying = self._tidying or self._tidy()
                if next(self._tidying, None) is None:
                    self._tidying = None
        except BaseException:
            self._tidying, self._failed_at = None, self._slot
            raise

    def recycle(self, step_limit: int) -> None:
        for _ in range(step_limit):
            if not (
                self.can_recycle and (self.can_recycle_beside_grant() or not self._granted_bytes)
            ):
                return
            self.reclaimer.recycle()

    def show_frees(self, *, is_brief: bool = False) -> None:
        """Have `usage` count what was deleted lately, or if others wait, the start of it."""
        self.recycle(_BRIEF_STEPS if is_brief else _BURST_STEPS)
        self._blocks.apply_frees()

    def finish(self) -> None:
        """Call when closing, once everything is durable."""
        self._packing = None
        while self._blocks.weak_data:
            self.mend_data()
            self._checkpointer.checkpoint()
        self.recycle(_CLOSING_STEPS)
        if self._tidied_at != self._slot:
            is_small = self.account.used_bytes <= _CLOSING_COMPACT_BYTES
            steps = self.reclaimer.tidy() if is_small else self.reclaimer.trim()
            for _ in islice(steps, 16 * _CLOSING_STEPS):
                continue

    def compact(self) -> Iterator[Progress]:
        self._packing = None
        return self.reclaimer.compact()

    def resize(self, max_bytes: int | None) -> Iterator[Progress]:
        self._packing = None
        return self.reclaimer.resize(max_bytes)

    def tidy(self) -> Iterator[Progress]:
        """Do now what an idle image does in time."""
        self._packing = None
        return self.reclaimer.tidy()

    def take_far_pages(self) -> Iterator[Progress]:
        self._packing = None
        return self.reclaimer.take_far_pages()

    @property
    def apart_bytes(self) -> int:
        """The room that keeping two copies far apart needs."""
        return self.account.apart_bytes

    def must_shrink_for(self, max_bytes: int | None) -> bool:
        return max_bytes is not None and max_bytes < self.account.image_bytes

    def usage(self) -> Usage:
        account, io = self.account, self._blocks.cache.pages.io
        cap_pages, used_bytes = self._blocks.pool.cap_pages, account.used_bytes
        total_bytes = self._total_bytes()
        free_bytes = self._free_bytes(total_bytes) - self._refused_free_bytes
        free_bytes -= self._blocks.readers.recent_held_bytes(if_quick=True)
        return Usage(
            total_bytes,
            max(0, free_bytes) // self._blocks.storing.copies,
            used_bytes,
            io.page_count() * PAGE_SIZE,
            None if cap_pages == NO_LIMIT else cap_pages * PAGE_SIZE,
        )

    def compression_ratio(self) -> float:
        keys, staged = self._blocks.keys, self._blocks.staged.values()
        raw_bytes = keys.raw_bytes + sum(block.raw_bytes for block in staged)
        return raw_bytes / max(1, keys.stored_bytes + sum(len(block.stored) for block in staged))

    def _total_bytes(self) -> int:
        pages = min(self._blocks.pool.cap_pages, self._blocks.cache.pages.io.capacity_pages())
        return max(self.account.used_bytes, pages * PAGE_SIZE)

    def _free_bytes(self, total_bytes: int) -> int:
        """What data can take, less what will be kept back by the time that it has."""
        account = self.account
        free_bytes = total_bytes - account.used_bytes - account.checkpoint_bytes
        free_bytes -= min(total_bytes // 32, _LAST_WRITE_BYTES) * self._blocks.storing.copies
        return max(0, free_bytes - account.headroom_after(max(0, free_bytes)))

    def _pack_some(self, wanted_bytes: int) -> None:
        """The writers who scatter the free space pay for joining it, a little each time."""
        if self._packing is None:
            if self.account.ensure(2 * wanted_bytes, grow=False) or not self.reclaimer.is_scattered:
                return
            self._packing = self.reclaimer.pack()
        packing, self._packing = self._packing, None
        if sum(1 for _ in islice(packing, _PACKING_STEPS)) == _PACKING_STEPS:
            self._packing = packing

    def _make_room(self, size_bytes: int, reserve: Reserve) -> bool:
        account, make_room = self.account, self.reclaimer.make_room
        if reserve is Reserve.ALL:
            # Making room writes the dirty nodes, which shrinks them and so the headroom.
            return make_room(size_bytes + account.headroom_bytes) or account.ensure(
                size_bytes + account.headroom_bytes
            )
        # Scattered space must be joined while there is still room to do it in.
        least_bytes = size_bytes + account.reserve_bytes * reserve.value // 4
        return (
            make_room(max(least_bytes, account.headroom_bytes * 3 // 4))
            or account.ensure(least_bytes)
            or account.has_room_for_nodes(least_bytes)  # Such a change writes no data.
        )

    @property
    def _slot(self) -> int:
        return self._manager.allocator.log_slot

    @property
    def _may_work(self) -> bool:
        return self._blocks.latch.writable and self._failed_at != self._slot

    def _tidy(self) -> Generator[Progress, None, None]:
        yield from self.tidy()
        self._tidied_at = self._slot
