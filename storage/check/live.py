"""Surveying a store that is in use, and rewriting the bad copies that the survey finds."""

import errno
from collections.abc import Generator, Iterator
from typing import TypeVar

from fusefs.storage.check.patient_cache import patient_cache
from fusefs.storage.check.survey import Survey
from fusefs.storage.file_block.codec import Domain
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.superblock import SuperblockSlots
from fusefs.storage.store import Store

Step = TypeVar("Step")

_STEP_BLOCKS = 32


def last_checkpoint(store: Store) -> FileBlock:
    """A second opening of the store's durable state, which trusts none of its caches."""
    live = store.layers.blocks
    cache = patient_cache(store.io)
    slots = SuperblockSlots(cache, live.codec)
    return FileBlock(cache, live.header, live.codec, slots, live.superblock)


def holding(store: Store, survey: Survey, steps: Iterator[Step]) -> Generator[Step, None, None]:
    """Run a survey's steps, while the store keeps off the pages that they read."""
    blocks, held = store.layers.blocks, survey.view.blocks.extent_map
    blocks.extent_map.held.append(held)
    try:
        for step in steps:
            yield step
            if held not in blocks.extent_map.held:
                raise OSError(
                    errno.ENOSPC,
                    "the scrub gave way to writes that needed its space: make room, or run it "
                    "when the image is quiet",
                )
    finally:
        blocks.end_hold(held)


def stage_good_copies(store: Store, survey: Survey) -> Iterator[None]:
    """Make the next checkpoint rewrite whatever still lies where a bad copy was found."""
    blocks = store.layers.blocks
    for done, (key, entry) in enumerate(survey.inventory.weak.items(), 1):
        if blocks.find_key(key) == entry:
            blocks.weak.add(key)
        if not done % _STEP_BLOCKS:
            yield
    tables = {table.domain: table for table in (blocks.keys.table, blocks.extent_map.table)}
    for domain, name, entry in survey.places.weak_pages:
        if domain is not Domain.ANCHOR and tables[domain].entry_of(name) == entry:
            tables[domain].weak.add(name)
    blocks.mend_fixed_pages()


def weak_block_count(store: Store) -> int:
    """How many blocks the next checkpoint will rewrite from their good copies."""
    return len(store.layers.blocks.weak)
