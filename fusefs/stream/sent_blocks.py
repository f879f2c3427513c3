"""Where the receiver already has a block's bytes, so that a clone is not sent a second time."""

from typing import NamedTuple

from fusefs.fs.records.items import Extent
from fusefs.storage import Store
from fusefs.stream.scratch import Scratch, signed


class BlockPlace(NamedTuple):
    number: int
    offset: int
    tree_id: int


class SentBlocks:
    def __init__(self, store: Store, scratch: Scratch, *, keeps_all: bool = False) -> None:
        """Among many trees, a block with one link may still be met twice."""
        self._keeps_all = keeps_all
        self._store = store
        self._execute = scratch.execute
        self._execute(
            "CREATE TABLE places (block, skip, stop, number, start, tree,"
            " PRIMARY KEY (block, skip, stop)) WITHOUT ROWID"
        )

    def is_shared(self, extent: Extent) -> bool:
        """A block that two different items link to is counted twice, whatever trees hold them."""
        return self._store.has_several_links(extent.page_id)

    def add(self, number: int, extent: Extent, tree_id: int) -> None:
        if self._keeps_all or self.is_shared(extent):
            self._execute(
                "INSERT OR IGNORE INTO places VALUES (?, ?, ?, ?, ?, ?)",
                (*_part_of_block(extent), number, extent.start, tree_id),
            )

    def find(self, extent: Extent) -> BlockPlace | None:
        row = self._execute(
            "SELECT number, start - skip, tree FROM places"
            " WHERE block = ? AND skip <= ? AND stop >= ? ORDER BY skip DESC LIMIT 1",
            _part_of_block(extent),
        ).fetchone()
        return BlockPlace(row[0], row[1] + extent.skip, row[2]) if row else None


def _part_of_block(extent: Extent) -> tuple[int, int, int]:
    return signed(extent.page_id), extent.skip, extent.skip + extent.end - extent.start
