"""The key table: from a block's key to its entry."""

from collections.abc import Iterator

from fusefs.storage.file_block.entry import Entry, entry_at, set_entry
from fusefs.storage.file_block.paged_table import FANOUT, PagedTable, index_of, leaf_name, level_of
from fusefs.storage.page_id import KEY_BITS, PageId


class KeyTable:
    def __init__(self, table: PagedTable, raw_bytes: int, stored_bytes: int) -> None:
        self.table = table
        self.raw_bytes = raw_bytes
        self.stored_bytes = stored_bytes

    def get(self, key: int) -> Entry:
        index, slot = divmod(key, FANOUT)
        return entry_at(self.table.page(leaf_name(index)), slot)

    def prepare(self, key: int) -> None:
        """Load what `replace` will need, so that it cannot fail."""
        self.table.edit(leaf_name(key // FANOUT))

    def replace(self, key: int, entry: Entry) -> Entry:
        index, slot = divmod(key, FANOUT)
        page = self.table.edit(leaf_name(index))
        old = entry_at(page, slot)
        set_entry(page, slot, entry)
        self.raw_bytes += entry.raw_bytes - old.raw_bytes
        self.stored_bytes += entry.stored_bytes - old.stored_bytes
        return old

    def pin(self, key: int) -> None:
        self.table.pin(leaf_name(key // FANOUT))

    def unpin(self, key: int) -> None:
        self.table.unpin(leaf_name(key // FANOUT))

    def entries_in(self, leaf: int) -> Iterator[tuple[int, Entry]]:
        """The keys in use on one leaf of the table, with their entries."""
        page = self.table.page(leaf)
        for slot in range(FANOUT):
            entry = entry_at(page, slot)
            if entry.offset:
                yield index_of(leaf) * FANOUT + slot, entry

    def by_leaf(self) -> Iterator[list[tuple[PageId, Entry]]]:
        """Every stored block, a leaf at a time. The table may change between the leaves."""
        for name, _ in self.table.walk():
            if not level_of(name):
                found = self.entries_in(name)
                yield [(entry.generation << KEY_BITS | key, entry) for key, entry in found]
