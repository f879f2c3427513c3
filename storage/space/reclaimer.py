"""Getting space back: for the next write when the image is full, and else for the host."""

import errno
from collections.abc import Iterator

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.errors import no_space
from fusefs.storage.file_block.extent_map import GROUP_PAGES, groups_for
from fusefs.storage.file_block.free_pool import NO_LIMIT
from fusefs.storage.page_recycler import PageRecycler
from fusefs.storage.pages.layout import FAR_PAGES, HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for
from fusefs.storage.progress import Progress
from fusefs.storage.space.account import Account
from fusefs.storage.space.compactor import SEGMENT_BYTES, Compactor
from fusefs.storage.space.holes import Holes
from fusefs.storage.transactions.manager import TransactionManager

MIN_CAP_BYTES = 2 << 20

_RECYCLE_STEP_BYTES = 128 << 10
# A file that is partly recycled leaves many short gaps, and filling each wastes its ends.
_PLENTY_BYTES = 64 << 20
_WORTH_MOVING_BYTES = 4 << 20
_WORTH_PACKING_BYTES = 16 << 20
_CUT_PAGES = 4096
_SCATTERED_SHARE = 12
_PACKED_PERCENT = 75


class Reclaimer:
    def __init__(
        self,
        manager: TransactionManager,
        recycler: PageRecycler,
        checkpointer: Checkpointer,
        account: Account,
    ) -> None:
        self._blocks = blocks = manager.blocks
        self._pages = blocks.cache.pages
        self._pool = blocks.pool
        self._allocator = manager.allocator
        self._recycler = recycler
        self._checkpointer = checkpointer
        self._account = account
        self._holes = Holes(blocks, account)
        self._exhausted_at = -1  # The log slot at which everything was last tried in vain,
        self._refused_bytes = 0  # and the size that it was tried for.
        self._lasting_waste_bytes = 0  # What the last compaction could not remove.
        self._unpacked_bytes = 0  # What does not count towards the next packing.
        self._unjoined_bytes = 0  # Scattered space that the last defragmentation could not join.

    def recycle(self) -> None:
        """One step of the recycler, which itself needs a little room."""
        account = self._account
        if not account.ensure(_RECYCLE_STEP_BYTES):
            self._pool.lift_restrictions()
            self._checkpointer.checkpoint(release_journal=True)
        if account.ensure(_RECYCLE_STEP_BYTES):
            self._recycler.step()
        else:
            self._recycler.step(page_limit=1)
        account.limit_unwritten()

    def make_room(self, size_bytes: int) -> bool:
        """Get space by ever more costly means. Nothing may be waiting outside the store."""
        account = self._account
        self._pool.lift_restrictions()
        if account.ensure(size_bytes):
            return True
        for held in list(self._blocks.extent_map.held):  # A write comes before a scrub.
            self._blocks.end_hold(held)
            self._exhausted_at = -1
        slot = self._allocator.log_slot
        if self._exhausted_at == slot and size_bytes >= self._refused_bytes:
            return False
        if self._checkpoint_for(size_bytes):
            return True
        while self._recycler.has_work:
            self._recycle_bytes(size_bytes + _PLENTY_BYTES)
            if self._checkpoint_for(size_bytes):
                return True
        if self._defragment_for(size_bytes):
            return True
        self._exhausted_at, self._refused_bytes = self._allocator.log_slot, size_bytes
        return False

    def compact(self) -> Iterator[Progress]:
        """Shrink the image to little more than its live data."""
        yield from self.drain_recycler()
        compactor = Compactor(self._blocks, self._checkpointer, self._account, self._holes)
        self._blocks.readers.look()
        if not self._blocks.readers.any:  # Else what it empties would not be free.
            yield from compactor.defragment()
        snug_page = pages_for(self._blocks.extent_map.live_bytes * 101 // 100) + 64
        yield from compactor.move_down(snug_page, self._pool.page_count)
        yield from self.trim()
        self._lasting_waste_bytes = self._waste_bytes(self._account.image_bytes)

    def resize(self, cap_bytes: int | None) -> Iterator[Progress]:
        """Set the cap, moving blocks below it if need be. If they do not fit, it stays as it is."""
        cap_pages = cap_pages_for(cap_bytes)
        account = self._account
        if cap_pages < self._pool.page_count:
            yield from self.drain_recycler()
            self._checkpointer.checkpoint(release_journal=True)
            if account.used_bytes + account.reserve_bytes <= cap_pages * PAGE_SIZE:
                yield from self.compact()
        if cap_pages < self._pool.page_count and self._blocks.readers.any:
            raise _held_by_readers()
        if cap_pages < self._pool.page_count:
            raise OSError(
                errno.ENOSPC,
                f"the image holds {account.used_bytes} bytes and needs some room to work, so it "
                "does not fit under that cap: delete something or choose a higher one",
            )
        self._pool.cap_pages, self._exhausted_at = cap_pages, -1
        self._checkpointer.checkpoint()

    def take_far_pages(self) -> Iterator[Progress]:
        """Move what lies where the far pages belong. A writer between the steps may foil it."""
        blocks, account, (page, count) = self._blocks, self._account, FAR_PAGES
        if not self.make_room(account.headroom_bytes + SEGMENT_BYTES // 4):
            raise no_space()
        while self._pool.page_count < page + count:
            if not self._pool.ensure(self._pool.promised_pages + 1):
                raise no_space()
        yield from Compactor(blocks, self._checkpointer, account, None).vacate(page, count)
        runs = blocks.extent_map.free_runs(page // GROUP_PAGES, self._pool.page_count)
        if any(start <= page and page + count <= start + length for start, length in runs):
            self._pages.reserve(page, count)
            blocks.take_far_pages()
            self._checkpointer.checkpoint()
        elif blocks.readers.any:
            raise _held_by_readers()

    def tidy(self) -> Iterator[Progress]:
        """What an idle image does: it returns free space, and compacts if half of it is waste."""
        live_bytes = self._blocks.extent_map.live_bytes
        waste_bytes = self._waste_bytes(self._used_end_page() * PAGE_SIZE)
        self._lasting_waste_bytes = min(self._lasting_waste_bytes, waste_bytes)
        yield from self.trim()
        is_due = waste_bytes - self._lasting_waste_bytes > live_bytes + _WORTH_MOVING_BYTES
        if is_due and not self._blocks.readers.any:
            yield from self.compact()

    @property
    def is_scattered(self) -> bool:
        """Whether much is free in pieces too small to use. The pool has just failed to refill."""
        if self._pages.io.is_remote or self._pool.is_restricted:
            return False
        extent_map = self._blocks.extent_map
        scattered_bytes = self._scattered_bytes() - extent_map.quarantined_bytes
        self._unpacked_bytes = min(self._unpacked_bytes, scattered_bytes)
        allowed_bytes = max(_WORTH_PACKING_BYTES, extent_map.live_bytes // _SCATTERED_SHARE)
        excess_bytes = scattered_bytes - self._unpacked_bytes - allowed_bytes
        return excess_bytes > 0 and excess_bytes > self._blocks.readers.recent_held_bytes()

    def pack(self) -> Iterator[Progress]:
        """Empty the sparse segments, so that a busy image reuses them and stops growing."""
        before_bytes = self._scattered_bytes()
        compactor = Compactor(self._blocks, self._checkpointer, self._account, None)
        yield from compactor.defragment(
            _PACKED_PERCENT, max(32, self._account.image_bytes // SEGMENT_BYTES // 16)
        )
        self._account.ensure(_PLENTY_BYTES, grow=False)
        if self._scattered_bytes() > before_bytes - SEGMENT_BYTES:  # No use: wait for more.
            self._unpacked_bytes = self._scattered_bytes() // 2

    def trim(self) -> Iterator[Progress]:
        """Cut off the free tail and punch out the holes, keeping the reserve."""
        account, pool = self._account, self._pool
        self._release_quarantine()
        self._blocks.readers.look()
        if pool.page_count < self._pages.io.page_count():
            account.ensure(account.reserve_bytes)  # After a crash it may lie in the uncounted tail.
        self._holes.claim_only_the_reserve()
        end_page = max(self._used_end_page(), pool.end_page())
        if end_page < pool.page_count:
            pool.page_count = end_page
            self._checkpointer.checkpoint()  # No superblock may count pages that are gone.
        yield from self._cut_tail()
        while self._blocks.freed_groups:
            account.ensure(account.reserve_bytes, grow=False)
            self._holes.punch_next_group()
            yield Progress(0, 0)

    def _cut_tail(self) -> Iterator[Progress]:
        """A host may take a second to free a gigabyte. Between the steps the pool may grow."""
        io, pool = self._pages.io, self._pool
        if not io.is_remote:
            for end_page in range(io.page_count() - _CUT_PAGES, pool.page_count, -_CUT_PAGES):
                if pool.page_count <= end_page < io.page_count():
                    self._pages.resize(end_page)
                    yield Progress(0, 0)
        if pool.page_count < io.page_count():
            self._pages.resize(pool.page_count)

    def _recycle_bytes(self, size_bytes: int) -> None:
        extent_map = self._blocks.extent_map
        goal_bytes = extent_map.live_bytes - size_bytes
        while extent_map.live_bytes > goal_bytes and self._recycler.has_work:
            self.recycle()

    def drain_recycler(self) -> Iterator[Progress]:
        while self._recycler.has_work:
            self.recycle()
            yield Progress(0, 0)

    def _release_quarantine(self) -> None:
        """Checkpoint if that can free anything, which a grown journal counts as."""
        if self._checkpointer.dirty or self._blocks.superblock.journal != HOME_JOURNAL:
            self._checkpointer.checkpoint(release_journal=True)

    def _checkpoint_for(self, size_bytes: int) -> bool:
        self._release_quarantine()
        self._pool.reset()
        return self._account.ensure(size_bytes)

    def _defragment_for(self, size_bytes: int) -> bool:
        """The free space may be there, but in pieces that are too small to promise."""
        account = self._account
        self._unjoined_bytes = min(self._unjoined_bytes, self._scattered_bytes())
        if (
            self._blocks.readers.any
            or self._waste_bytes(account.image_bytes) < size_bytes + account.checkpoint_bytes
            or self._scattered_bytes() - self._unjoined_bytes < account.reserve_bytes // 4
        ):
            return False
        compactor = Compactor(self._blocks, self._checkpointer, self._account, None)
        for progress in compactor.defragment(dense_percent=99):
            if progress.done > max(size_bytes, 32 << 20):
                break
        has_room = self._checkpoint_for(size_bytes)
        self._unjoined_bytes = 0 if has_room else self._scattered_bytes()
        return has_room

    def _scattered_bytes(self) -> int:
        """Free space that cannot be promised. The pool must have just failed to refill."""
        return self._waste_bytes(self._account.image_bytes - self._pool.promised_pages * PAGE_SIZE)

    def _waste_bytes(self, size_bytes: int) -> int:
        return max(0, size_bytes - self._blocks.extent_map.live_bytes)

    def _used_end_page(self) -> int:
        for group in reversed(range(groups_for(self._pool.page_count))):
            end_page = min(self._pool.page_count, (group + 1) * GROUP_PAGES)
            runs = self._blocks.extent_map.free_runs(group, end_page)
            if not runs or sum(runs[-1]) < end_page:
                return end_page
            if runs[-1][0] > group * GROUP_PAGES:
                return runs[-1][0]
        return 0


def _held_by_readers() -> OSError:
    return OSError(errno.EBUSY, "readers hold the image's old pages: close them first")


def cap_pages_for(cap_bytes: int | None) -> int:
    if cap_bytes is None:
        return NO_LIMIT
    if cap_bytes < MIN_CAP_BYTES:
        raise OSError(errno.EINVAL, "the cap is too small: choose at least 2 MiB")
    return min(cap_bytes // PAGE_SIZE, NO_LIMIT)
