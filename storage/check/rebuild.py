"""Making a sound store from a survey, with new maps.

Nothing that the damaged image uses is overwritten, and it stays the durable state until the new
store's first checkpoint. So a repair that is cut off has changed nothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, starmap

from fusefs.storage.check.inventory import Held
from fusefs.storage.check.survey import Survey
from fusefs.storage.check.tables import sweep
from fusefs.storage.check.view import NODE_CACHE_BYTES
from fusefs.storage.counts.page_allocator import COLLECTABLE
from fusefs.storage.counts.space_map import KEYS_PER_BITMAP
from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.file_block.codec import Domain
from fusefs.storage.file_block.entry import ENTRY, NO_ENTRY, Entry
from fusefs.storage.file_block.extent_map import GROUP_PAGES
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.paged_table import FANOUT, PagedTable, TableRoot, index_of, level_of
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.page_id import FIRST_DATA_KEY, KEY_BITS, KEY_MASK, NO_PAGE, PageId
from fusefs.storage.page_recycler import RECYCLER_ROOT
from fusefs.storage.pages.layout import FAR_PAGES, HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_of
from fusefs.storage.store import Store

_STEP_KEYS = 8192


def _slots_in(table: PagedTable, leaf: int) -> list[tuple[int, Entry]]:
    """Each entry that is not blank, even one with no place: its sizes would upset the totals."""
    slots = enumerate(ENTRY.iter_unpack(table.page(leaf)), index_of(leaf) * FANOUT)
    return [(key, Entry(*fields)) for key, fields in slots if any(fields)]


class Rebuild:
    """After `run`, `store` holds what `roots` reach. Nothing has been written yet."""

    store: Store

    def __init__(self, survey: Survey, roots: list[PageId], kept: list[PageId]) -> None:
        """Each tree in `kept` stays too, with one link that the caller must take over or drop."""
        self._survey = survey
        self._roots = roots
        self._kept = kept
        self._old = old = survey.view.blocks
        self._page_count = min(old.pool.page_count, old.cache.pages.io.page_count())
        self._moving: list[tuple[int, Entry]] = []

    def run(self) -> Iterator[None]:
        survey, old = self._survey, self._old
        survey.roots = self._roots.copy()
        survey.roots[RECYCLER_ROOT] = NO_PAGE  # All garbage goes now.
        if not old.storing.dedup:
            survey.roots[DEDUP_ROOT] = NO_PAGE
        yield from survey.walk_from_roots(self._kept)
        self._page_count = max(self._page_count, self._end_of_stray_blocks())
        if old.has_far_pages and self._page_count < sum(FAR_PAGES):  # The image is cut short.
            old.cache.pages.resize(max(sum(FAR_PAGES), old.cache.pages.io.page_count()))
            self._page_count = sum(FAR_PAGES)
        empty = replace(
            old.superblock,
            sequence=0,
            page_count=self._page_count,
            cap_pages=max(old.superblock.cap_pages, self._page_count),
            live_bytes=0,
            journal=HOME_JOURNAL,
            extent_map=TableRoot(),
            anchor=NO_ENTRY,
        )
        blocks = FileBlock(
            old.cache, old.header, old.codec, old.slots, replace(empty, sequence=self._sequence)
        )
        blocks.keys = old.keys
        yield from self._map_extents(blocks)
        yield from self._move_blocks(blocks)
        # A store reads no anchor, and starts with empty maps, if it sees no checkpoint yet.
        durable, blocks.superblock = blocks.superblock, empty
        self.store = Store(blocks, NODE_CACHE_BYTES)
        blocks.superblock = durable
        if survey.inventory.foreign:
            self.store.rest_on(survey.inventory.foreign)
        yield from self._count()

    @property
    def _sequence(self) -> int:
        return max(1, self._old.superblock.sequence)

    def _end_of_stray_blocks(self) -> int:
        """The journal, or damage, may name blocks beyond the pages that the superblock counts."""
        keys, file_pages = self._old.keys, self._old.cache.pages.io.page_count()
        entries = (entry for name in keys.table.dirty_at(0) for _, entry in keys.entries_in(name))
        ends = chain(
            (pages_of(at, entry.stored_bytes).stop for entry in entries for at in entry.places),
            (page + 1 for page in self._survey.places.misplaced),
        )
        return max((end for end in ends if end <= file_pages), default=0)

    def _map_extents(self, blocks: FileBlock) -> Iterator[None]:
        survey, keys = self._survey, blocks.keys
        blocks.occupy_fixed_pages()
        for group, counts in survey.places.live.items():
            if group * GROUP_PAGES < self._page_count:
                blocks.extent_map.quarantine.masks[group] = bytearray(map(bool, counts))
        for leaf in survey.spared_leaves:
            blocks.extent_map.quarantine.add(leaf.offset // PAGE_SIZE, 2)
            # A repair that is run again needs all that it names, even what the journal changed.
            for entry in filter(is_plausible, starmap(Entry, ENTRY.iter_unpack(leaf.page))):
                for pages in (pages_of(offset, entry.stored_bytes) for offset in entry.places):
                    if pages.stop <= self._page_count:
                        blocks.extent_map.quarantine.add(pages.start, len(pages))
        weak = {name for domain, name, _ in survey.places.weak_pages if domain is Domain.KEY_TABLE}
        raw_bytes = stored_bytes = 0
        for name, entry in sweep(keys.table):
            if name not in weak and self._may_stay(entry):
                self._occupy(blocks, entry)
            else:
                keys.table.edit(name)
                keys.table.point(name, NO_ENTRY)
            for key, block in () if level_of(name) else _slots_in(keys.table, name):
                if self._keep(blocks, key, block):
                    raw_bytes += block.raw_bytes
                    stored_bytes += block.stored_bytes
            yield
        keys.raw_bytes, keys.stored_bytes = raw_bytes, stored_bytes

    def _keep(self, blocks: FileBlock, key: int, entry: Entry) -> bool:
        """Say whether a block stays where it is. If not, its place is safe until the checkpoint."""
        survey = self._survey
        is_current = key not in survey.view.nodes.dirty and self._old.find_key(key) == entry
        if is_current and survey.walk.links[key]:
            # Data with a bad copy may be too much for memory, so it is mended afterwards.
            is_weak = key in survey.inventory.weak and entry.is_metadata
            if not is_weak and self._may_stay(entry):
                self._occupy(blocks, entry)
                return True
            self._moving.append((key, entry))
        for offset in entry.places if is_plausible(entry) else ():
            pages = pages_of(offset, entry.stored_bytes)
            blocks.extent_map.quarantine.add(pages.start, len(pages))
        blocks.keys.replace(key, NO_ENTRY)
        return False

    def _may_stay(self, entry: Entry) -> bool:
        misplaced = self._survey.places.misplaced
        spans = [pages_of(offset, entry.stored_bytes) for offset in entry.places]
        return all(span.stop <= self._page_count and misplaced.isdisjoint(span) for span in spans)

    def _occupy(self, blocks: FileBlock, entry: Entry) -> None:
        for offset in entry.places:
            blocks.extent_map.add(offset, entry.stored_bytes)

    def _move_blocks(self, blocks: FileBlock) -> Iterator[None]:
        view, links = self._survey.view, self._survey.walk.links
        for key, entry in self._moving:
            blocks.stage(key, entry.unplaced(bytes(blocks.reader.stored(entry))))
            yield
        for key, block in view.blocks.staged.items():
            if links[key]:
                blocks.stage(key, block)
        for key, node in view.nodes.dirty.items():
            if links[key]:
                blocks.write(node.page_id, node.encode(), mirrored=True)

    def _count(self) -> Iterator[None]:
        survey, counts = self._survey, self.store.layers.manager.counts
        generation = survey.view.counts.laps if survey.view.counts else 0
        for key, page_id, held in survey.inventory.blocks():
            if held is not Held.RUINS and key <= KEY_MASK:
                generation = max(generation, page_id >> KEY_BITS)
        counts.laps = generation + 1  # So that no PageId is given out again.
        for done, (key, link_count) in enumerate(survey.walk.links.items(), 1):
            counts.bitmap_count = (key - FIRST_DATA_KEY) // KEYS_PER_BITMAP + 1
            counts.set_counts({key: COLLECTABLE + link_count}, 1)
            if not done % _STEP_KEYS:
                counts.save()
                yield
        self.store.layers.manager.roots = survey.roots
        self.store.layers.manager.abandon_journal()
