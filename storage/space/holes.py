"""Giving the host back the free pages in the middle of the image."""

from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.space.account import Account

_MIN_HOLE_PAGES = 16
_SHORT_PAGES = 16384


class Holes:
    def __init__(self, blocks: FileBlock, account: Account) -> None:
        self._blocks = blocks
        self._pool = blocks.pool
        self._account = account

    def claim_only_the_reserve(self) -> None:
        """What the pool holds is not given to the host, which might never give it back."""
        self._blocks.freed_groups.update(self._pool.claimed.masks)
        self._pool.reset()
        self._account.ensure(self._account.reserve_bytes, grow=False)

    def punch_next_group(self) -> None:
        blocks, pool = self._blocks, self._pool
        group = blocks.freed_groups.pop()
        for page, count in blocks.extent_map.free_runs(group, pool.page_count, pool.claimed):
            if count >= _MIN_HOLE_PAGES and not blocks.cache.pages.discard(page, count):
                blocks.freed_groups.clear()
                return

    def punch_if_host_is_short(self) -> None:
        """There, what a compaction has emptied pays for the holes that it fills."""
        if self._blocks.cache.pages.io.capacity_pages() < 2 * self._pool.page_count + _SHORT_PAGES:
            self.claim_only_the_reserve()
            while self._blocks.freed_groups:
                self.punch_next_group()
