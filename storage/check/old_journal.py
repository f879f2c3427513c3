"""The journal of an earlier checkpoint, which stays in its pages until a later one needs them."""

import struct
from collections.abc import Iterator
from contextlib import suppress

from fusefs.storage.check.view import reopened
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import Encoded, Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import PageId
from fusefs.storage.pages.layout import HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.transactions.cached_extent import CachedExtent
from fusefs.storage.transactions.journal import Journal
from fusefs.storage.transactions.journal_record import RecordDecoder

_SEED = struct.Struct("<16xQ")  # In a record, after its magic number and checksum.


def logged_blocks(blocks: FileBlock) -> Iterator[tuple[PageId, CachedExtent | Encoded | Entry]]:
    """The data that it holds or names, and the last state of each node that it holds whole."""
    start = blocks.cache.read_uncached(HOME_JOURNAL[0] * PAGE_SIZE, _SEED.size)
    earlier = reopened(blocks, journal=HOME_JOURNAL, journal_seed=_SEED.unpack(start)[0])
    nodes: dict[PageId, CachedExtent] = {}
    decoder = RecordDecoder({})
    with suppress(DamageError):
        for body in Journal(earlier).recover()[0]:
            transactions, data = decoder.decode(body)
            for transaction in transactions:
                for logged in transaction.nodes:
                    # Deltas alone are of no use, since the block that they follow is gone.
                    if logged.is_whole or logged.page_id in nodes:
                        nodes[logged.page_id] = logged.applied_to(nodes.get)
            yield from data.items()
    yield from nodes.items()
