"""Finding blocks that were freed, and not yet overwritten, by old leaves of the key table.

An old leaf still gives each block's place and checksum, so what is found is what was written.
The last journal gives what no leaf does.
"""

from collections.abc import Generator, Iterator

from fusefs.storage.check.carve import FoundLeaf, all_leaves
from fusefs.storage.check.inventory import Inventory
from fusefs.storage.check.old_journal import logged_blocks
from fusefs.storage.check.tables import sweep
from fusefs.storage.file_block.entry import ENTRY, Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.paged_table import FANOUT, index_of, level_of
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.page_io import pages_of
from fusefs.storage.progress import Progress


def take_back_freed(
    blocks: FileBlock, inventory: Inventory
) -> Generator[Progress | None, None, list[FoundLeaf]]:
    """Give each vacant key the last block it had that survives. Return the leaves that told."""
    leaves: dict[tuple[int, int, bytes], list[FoundLeaf]] = {}
    for step in all_leaves(blocks):
        if isinstance(step, Progress):
            yield step
        else:
            name, leaf = step
            leaves.setdefault((leaf.sequence, name, leaf.page), []).append(leaf)
    used: list[FoundLeaf] = []
    for (_, name, page), copies in sorted(leaves.items(), reverse=True):
        is_used = False
        for key, fields in enumerate(ENTRY.iter_unpack(page), index_of(name) * FANOUT):
            is_used |= inventory.add_found(key, Entry(*fields))
        used += copies if is_used else []
        yield None
    for page_id, block in logged_blocks(blocks):
        inventory.add_found(page_id & KEY_MASK, block)
    return used


def overlapping_pages(blocks: FileBlock) -> Iterator[int]:
    """Equal bytes may have been written to one place twice, and then two keys claim it."""
    spans = sorted(
        (offset, entry.stored_bytes)
        for name, _ in sweep(blocks.keys.table)
        if not level_of(name)
        for _, entry in blocks.keys.entries_in(name)
        if is_plausible(entry)
        for offset in entry.places
    )
    end = 0
    for offset, size_bytes in spans:
        if offset < end:
            yield from pages_of(offset, size_bytes)
        end = max(end, offset + size_bytes)
