"""Going through a paged table that may be damaged."""

from collections.abc import Callable, Iterator

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import ENTRY, NO_ENTRY, Entry
from fusefs.storage.file_block.paged_table import (
    PagedTable,
    children_of,
)


def sweep(
    table: PagedTable, on_loss: Callable[[int], None] = lambda _: None
) -> Iterator[tuple[int, Entry]]:
    """Each readable page and its entry, in order. The others are cut off, in memory."""
    seen: set[int] = set()  # Pages that share a place would make the walk exponential.
    stack = [table.root.height]
    while stack:
        name = stack.pop()
        entry = table.entry_of(name)
        if not entry.offset and name not in table.dirty:
            continue
        page = None if entry.offset in seen else _load(table, name)
        if page is None:
            table.point(name, NO_ENTRY)
            on_loss(name)
            continue
        if entry.offset:
            seen.add(entry.offset)
        yield name, entry
        children = zip(children_of(name), ENTRY.iter_unpack(page), strict=False)
        stack += [child for child, fields in children if fields[0] or child in table.dirty][::-1]


def _load(table: PagedTable, name: int) -> bytes | bytearray | None:
    try:
        return table.page(name)
    except DamageError:
        return None
