"""Where a checkpoint's bytes lie: its fixed pages, its tables, its extent map and its totals."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from fusefs.storage.check.findings import Findings
from fusefs.storage.check.tables import sweep
from fusefs.storage.file_block.codec import Domain
from fusefs.storage.file_block.entry import Entry
from fusefs.storage.file_block.extent_map import GROUP_PAGES, split_by_group
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.header import far_header, load_header
from fusefs.storage.file_block.paged_table import MAX_HEIGHT, PagedTable, index_of, level_of
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.pages.layout import FAR_HEADER_PAGE, FAR_PAGES, FIXED_PAGES, HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for, pages_of

_NO_BYTES = array("H", bytes(2 * GROUP_PAGES))
_FULL = array("H", [PAGE_SIZE])


def check_fixed_pages(blocks: FileBlock, findings: Findings) -> None:
    """A copy that is whole but behind its twin is no damage: a power cut leaves it so."""
    for page in load_header(blocks.cache)[1]:
        findings.add_bad_copy(f"the header (page {page})")
    if blocks.has_far_pages and not far_header(blocks.cache):
        findings.add_bad_copy(f"the header (page {FAR_HEADER_PAGE})")
    damaged = set(blocks.slots.damaged_pages())
    for pages in blocks.slots.pages:
        if damaged.issuperset(pages):
            message = "both copies of a superblock are damaged, so the latest changes may be lost"
            findings.add(message, lossy=True)
        else:
            for page in damaged.intersection(pages):
                findings.add_bad_copy(f"a superblock (page {page})")
    missing_pages = blocks.superblock.page_count - blocks.cache.pages.io.page_count()
    if missing_pages > 0:
        findings.add(f"the image is cut short by {missing_pages * PAGE_SIZE} bytes")


class Places:
    """Counts each page's live bytes from the entries, and compares the extent map with that."""

    def __init__(self, blocks: FileBlock, findings: Findings) -> None:
        self.live: defaultdict[int, array[int]] = defaultdict(lambda: _NO_BYTES[:])  # By group.
        self.misplaced: set[int] = set()  # Pages whose blocks must move, as they overlap or stray.
        self.weak_pages: list[tuple[Domain, int, Entry]] = []  # Of tables, with one bad copy.
        # With no root at all, everything that the tallest table could hold is lost.
        self.lost_key_pages = [] if blocks.superblock.key_table.entry.offset else [MAX_HEIGHT]
        self._blocks = blocks
        self._findings = findings
        self._live_bytes = self._raw_bytes = self._stored_bytes = 0
        self._is_complete = not self.lost_key_pages

    def check(self) -> Iterator[None]:
        blocks, superblock = self._blocks, self._blocks.superblock
        self._add(0, FIXED_PAGES * PAGE_SIZE)
        if superblock.has_far_pages:
            self._add(*(pages * PAGE_SIZE for pages in FAR_PAGES))
        if superblock.journal != HOME_JOURNAL:
            self._add(*(pages * PAGE_SIZE for pages in superblock.journal))
        self._add_table_page(Domain.ANCHOR, 0, superblock.anchor)
        for leaf in self._leaves(blocks.keys.table):
            for _, entry in blocks.keys.entries_in(leaf):
                self._add_entry(entry)
                self._raw_bytes += entry.raw_bytes
                self._stored_bytes += entry.stored_bytes
            yield
        groups = set()
        for leaf in self._leaves(blocks.extent_map.table):
            groups.add(index_of(leaf))
            yield
        if self._is_complete:
            for group in sorted(groups | self.live.keys()):
                self._compare(group)
                yield
            self._compare_totals()

    def _leaves(self, table: PagedTable) -> Iterator[int]:
        for name, entry in sweep(table, partial(self._note_loss, table.domain)):
            self._add_table_page(table.domain, name, entry)
            if not level_of(name):
                yield name

    def _note_loss(self, domain: Domain, name: int) -> None:
        self._is_complete = False
        if domain is Domain.KEY_TABLE:
            self.lost_key_pages.append(name)
        self._findings.add(f"both copies of {_subject(domain, name)} are damaged")

    def _add_table_page(self, domain: Domain, name: int, entry: Entry) -> None:
        self._add_entry(entry)
        bad_count = len(self._blocks.reader.bad_copies(entry))
        if bad_count < len(entry.places) and (bad_count or not entry.mirror):
            self.weak_pages.append((domain, name, entry))
            self._findings.add_bad_copy(_subject(domain, name))

    def _add_entry(self, entry: Entry) -> None:
        if not is_plausible(entry):
            self._is_complete = False
            return
        for offset in entry.places:
            self._add(offset, entry.stored_bytes)
        if entry.mirror:
            first, second = (pages_of(offset, entry.stored_bytes) for offset in entry.places)
            if first.start < second.stop and second.start < first.stop:
                self._misplace(max(first.start, second.start), "two copies share a page")

    def _add(self, offset: int, size_bytes: int) -> None:
        self._live_bytes += size_bytes
        end = offset + size_bytes
        if end > self._blocks.superblock.page_count * PAGE_SIZE:
            self._misplace((end - 1) // PAGE_SIZE, "a block lies past the image's end")
        first_whole = pages_for(offset)
        head_end = min(end, first_whole * PAGE_SIZE)
        whole_pages, tail_bytes = divmod(end - head_end, PAGE_SIZE)
        if head_end > offset:
            self._add_to_page(offset // PAGE_SIZE, head_end - offset)
        if tail_bytes:
            self._add_to_page(end // PAGE_SIZE, tail_bytes)
        for group, start, length in split_by_group(first_whole, whole_pages):
            counts = self.live[group]
            if any(counts[start : start + length]):
                for slot in range(start, start + length):
                    self._add_to_page(group * GROUP_PAGES + slot, PAGE_SIZE)
            counts[start : start + length] = _FULL * length

    def _add_to_page(self, page: int, size_bytes: int) -> None:
        counts, slot = self.live[page // GROUP_PAGES], page % GROUP_PAGES
        if counts[slot] + size_bytes > PAGE_SIZE:
            self._misplace(page, "blocks overlap")
        counts[slot] = min(PAGE_SIZE, counts[slot] + size_bytes)

    def _misplace(self, page: int, summary: str) -> None:
        self.misplaced.add(page)
        self._findings.tally(summary, f"page {page}")

    def _compare(self, group: int) -> None:
        recorded, counted = self._blocks.extent_map.counts(group), self.live.get(group, _NO_BYTES)
        if recorded == tuple(counted):
            return
        for page, (claim, count) in enumerate(zip(recorded, counted, strict=True)):
            if claim != count:
                example = f"page {group * GROUP_PAGES + page} holds {count} bytes, not {claim}"
                self._findings.tally("the extent map is wrong", example)

    def _compare_totals(self) -> None:
        superblock = self._blocks.superblock
        for what, claim, count in (
            ("live", superblock.live_bytes, self._live_bytes),
            ("uncompressed", superblock.raw_bytes, self._raw_bytes),
            ("stored", superblock.stored_bytes, self._stored_bytes),
        ):
            if claim != count:
                self._findings.add(f"the superblock counts {claim} {what} bytes, not {count}")


def _subject(domain: Domain, name: int) -> str:
    noun = domain.name.lower().replace("_", " ")
    return f"the {noun}" if domain is Domain.ANCHOR else f"page {name} of the {noun}"
