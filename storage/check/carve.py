"""Searching the whole image for leaves of the key table that their parents no longer lead to."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from fusefs.storage.check.patient_cache import patient_cache
from fusefs.storage.check.view import reopened
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.header import load_header
from fusefs.storage.file_block.label import CHECKED_FROM, LABEL, MARK_BYTES
from fusefs.storage.file_block.paged_table import (
    FANOUT,
    MAX_HEIGHT,
    TABLE_PAGE_BYTES,
    index_of,
    level_of,
)
from fusefs.storage.file_block.superblock import Superblock, SuperblockSlots
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.layout import FIXED_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, PageIO
from fusefs.storage.progress import Progress
from fusefs.storage.transactions.journal import Journal

_STEP_PAGES = 256


class FoundLeaf(NamedTuple):
    sequence: int
    offset: int
    page: bytes


def open_for_salvage(
    io: PageIO, passphrase: Callable[[], str] | None
) -> Generator[Progress, None, FileBlock]:
    """The newest checkpoint. If its superblock is lost, one whose key table a search must fill."""
    cache = patient_cache(io)
    header, _ = load_header(cache)
    codec = Codec(header.settings.compress, header.unlock(passphrase))
    slots = SuperblockSlots(cache, codec)
    # The clock gives a sequence number above any that the image has reached by counting.
    blank = Superblock(sequence=time.time_ns(), page_count=io.page_count())
    searching = FileBlock(cache, header, codec, slots, blank)
    with suppress(DamageError):
        return FileBlock(cache, header, codec, slots, slots.load())
    try:
        survivor = FileBlock(cache, header, codec, slots, slots.load(salvage=True))
    except DamageError:
        return searching
    # Later leaves may also be a crash's unfinished work, which is worth less than a journal.
    if not Journal(survivor).recover()[0]:
        leaves = yield from find_leaves(searching, [MAX_HEIGHT])
        if any(leaf.sequence > survivor.superblock.sequence for leaf in leaves.values()):
            return reopened(searching, cap_pages=survivor.superblock.cap_pages)
    return survivor


def find_leaves(
    blocks: FileBlock, lost: list[int]
) -> Generator[Progress, None, dict[int, FoundLeaf]]:
    """The newest surviving version of each leaf at or below the lost pages, by its name."""
    found: dict[int, FoundLeaf] = {}
    wanted = {(level_of(name), index_of(name)) for name in lost}
    levels = {level for level, _ in wanted}
    for step in all_leaves(blocks):
        if isinstance(step, Progress):
            yield step
            continue
        name, leaf = step
        is_wanted = any((level, index_of(name) // FANOUT**level) in wanted for level in levels)
        newest = found[name].sequence if name in found else -1
        if is_wanted and newest < leaf.sequence <= blocks.superblock.sequence:
            found[name] = leaf
    return found


def all_leaves(blocks: FileBlock) -> Iterator[tuple[int, FoundLeaf] | Progress]:
    """Each copy of each version of a leaf, with its name."""
    page_count = blocks.cache.pages.io.page_count()
    for first_page in range(FIXED_PAGES, page_count, _STEP_PAGES):
        yield from _labelled_leaves(blocks, first_page * PAGE_SIZE)
        yield Progress(first_page * PAGE_SIZE, page_count * PAGE_SIZE)


def _labelled_leaves(blocks: FileBlock, offset: int) -> Iterator[tuple[int, FoundLeaf]]:
    """One more page is read, since a leaf may start in the last."""
    data = bytes(blocks.cache.read_uncached(offset, (_STEP_PAGES + 1) * PAGE_SIZE))
    mark, end, at = blocks.header.uuid[:MARK_BYTES], _STEP_PAGES * PAGE_SIZE + MARK_BYTES, -1
    while (at := data.find(mark, at + 1, end)) >= 0:
        _, checksum, name, sequence, size_bytes, method = LABEL.unpack_from(data, at)
        checked = data[at + CHECKED_FROM : at + LABEL.size + min(size_bytes, PAGE_SIZE)]
        is_leaf = not level_of(name) and index_of(name) * FANOUT <= KEY_MASK
        if is_leaf and xxh3_64_intdigest(checked) == checksum:
            with suppress(DamageError):
                stored = checked[LABEL.size - CHECKED_FROM :]
                page = blocks.codec.decode(stored, method, TABLE_PAGE_BYTES, Domain.KEY_TABLE, name)
                yield name, FoundLeaf(sequence, offset + at, bytes(page))
