"""Surveying a store that is in use, and rewriting the bad copies that the survey finds."""

from collections.abc import Generator, Iterator
from typing import TypeVar

from fusefs.storage.check.patient_cache import patient_cache
from fusefs.storage.check.survey import Survey
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.entry import Entry
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.superblock import SuperblockSlots
from fusefs.storage.page_id import KEY_BITS, KEY_MASK, PageId
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.progress import Progress
from fusefs.storage.store import Store

Step = TypeVar("Step")

_STEP_BLOCKS, _STEP_DATA_BLOCKS = 32, 8
_STEP_BYTES = 512 << 10


def last_checkpoint(store: Store) -> FileBlock:
    """A second opening of the store's durable state, which trusts none of its caches."""
    live = store.layers.blocks
    cache = patient_cache(store.io)
    codec = Codec(False, live.codec.cipher)
    slots = SuperblockSlots(cache, codec, has_far_pages=live.superblock.has_far_pages)
    return FileBlock(cache, live.header, codec, slots, live.superblock)


def holding(store: Store, survey: Survey, steps: Iterator[Step]) -> Generator[Step, None, bool]:
    """Run a survey's steps, while the store keeps off the pages that they read.

    Returns False if it gave way to a write that needed those pages.
    """
    blocks, held = store.layers.blocks, survey.view.blocks.extent_map
    blocks.extent_map.held.append(held)
    try:
        for step in steps:
            yield step
            if held not in blocks.extent_map.held:
                return False
    finally:
        blocks.end_hold(held)
    return True


def find_suspects(store: Store) -> Generator[Progress, None, set[int] | None]:
    """Read all file data where it lies by then, holding no space. Returns the keys that failed.

    With damage to the key table it returns None, since some data may not have been reached.
    """
    blocks, fresh = store.layers.blocks, last_checkpoint(store)
    suspects, done_bytes, pause_at = set(), 0, 0
    try:
        for leaf in blocks.keys.by_leaf():
            for page_id, _ in leaf:
                entry = blocks.find(page_id)
                if isinstance(entry, Entry) and not entry.is_metadata:
                    if not _is_sound(fresh, page_id, entry):
                        suspects.add(page_id & KEY_MASK)
                    done_bytes += entry.stored_bytes
                if done_bytes > pause_at:
                    pause_at = done_bytes + _STEP_BYTES
                    yield Progress(done_bytes, max(done_bytes, blocks.keys.stored_bytes))
            yield Progress(done_bytes, max(done_bytes, blocks.keys.stored_bytes))
    except DamageError:
        return None
    return suspects


def _is_sound(blocks: FileBlock, page_id: PageId, entry: Entry) -> bool:
    end = blocks.cache.pages.io.page_count() * PAGE_SIZE
    if max(entry.places) + entry.stored_bytes > end or blocks.reader.bad_copies(entry):
        return False
    stored = blocks.cache.read_uncached(entry.offset, entry.stored_bytes)
    return bool(blocks.codec.decoded_bytes(stored, entry, page_id))


def stage_good_copies(store: Store, survey: Survey) -> Iterator[None]:
    """Make the next checkpoint rewrite whatever metadata still lies where a bad copy was found."""
    blocks = store.layers.blocks
    weak = ((key, entry) for key, entry in survey.inventory.weak.items() if entry.is_metadata)
    for done, (key, entry) in enumerate(weak, 1):
        if blocks.find_key(key) == entry:
            blocks.weak.add(key)
        if not done % _STEP_BLOCKS:
            yield
    tables = {table.domain: table for table in (blocks.keys.table, blocks.extent_map.table)}
    for domain, name, entry in survey.places.weak_pages:
        if domain is not Domain.ANCHOR and tables[domain].entry_of(name) == entry:
            tables[domain].weak.add(name)
    blocks.mend_fixed_pages()


def mend_data(store: Store, survey: Survey, unmended: set[PageId]) -> Iterator[Progress]:
    """Give file data that has a bad copy two new ones, and note what there is no room for."""
    blocks = store.layers.blocks
    weak = [(key, entry) for key, entry in survey.inventory.weak.items() if not entry.is_metadata]
    for done, (key, entry) in enumerate(weak, 1):
        if not store.space.make_room_to_move(2 * entry.stored_bytes):
            unmended.add(entry.generation << KEY_BITS | key)
        elif blocks.find_key(key) == entry:
            blocks.relocate(key)
            blocks.spill()
        if not done % _STEP_DATA_BLOCKS:
            yield Progress(done, len(weak))
    if weak:
        store.checkpoint()


def weak_block_count(store: Store) -> int:
    """How many blocks the next checkpoint will rewrite from their good copies."""
    return len(store.layers.blocks.weak)
