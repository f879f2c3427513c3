"""Bringing stored blocks into line with the settings. Each keeps its key, and so its users.

An entry says how its block is stored, so a run that was cut off needs no record of where it was.
"""

import errno
from collections.abc import Generator, Iterator

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import ZSTD
from fusefs.storage.file_block.entry import (
    CODEC_MASK,
    LEVEL_MASK,
    LEVEL_SHIFT,
    TWICE,
    Encoded,
    Entry,
)
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.storing import FAST_LEVEL
from fusefs.storage.page_id import KEY_MASK, PageId
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.progress import Progress
from fusefs.storage.space.policy import Space

_STEP_BYTES, _SLOW_STEP_BYTES = 512 << 10, 96 << 10
_CHECKPOINT_BYTES = 16 << 20
_LEAVES_PER_STEP = 16


class Rewriter:
    """One run, in short steps. The store may be used between them."""

    def __init__(self, blocks: FileBlock, checkpointer: Checkpointer, space: Space) -> None:
        self.rewritten_count = self.damaged_count = 0
        self._blocks = blocks
        self._checkpointer = checkpointer
        self._space = space
        self._unsaved_bytes = 0

    def run(self) -> Iterator[Progress]:
        blocks = self._blocks
        if blocks.header.version == 1:  # Its settings have never changed.
            return
        self._checkpoint()
        total_bytes = yield from self._survey()
        done_bytes = 0
        for count, leaf in enumerate(blocks.keys.by_leaf()):
            for lot in self._lots(leaf):
                self._rewrite(lot)
                done_bytes += sum(entry.raw_bytes for _, entry in lot)
                yield Progress(min(done_bytes, total_bytes), total_bytes)
            if not count % _LEAVES_PER_STEP:
                yield Progress(min(done_bytes, total_bytes), total_bytes)
        for table in (blocks.keys.table, blocks.extent_map.table):
            for count, (name, entry) in enumerate(table.walk()):
                if entry.offset and self._is_misplaced(entry):
                    self._make_room(2 * entry.stored_bytes, grows=False)
                    table.edit(name)
                if not count % _LEAVES_PER_STEP:
                    yield Progress(total_bytes, total_bytes)
        self._checkpoint()

    def _survey(self) -> Generator[Progress, None, int]:
        """The bytes to go through. What plainly cannot fit is refused before it fills the image."""
        storing, total_bytes, growth_bytes = self._blocks.storing, 0, 0
        for count, leaf in enumerate(self._blocks.keys.by_leaf()):
            for _, entry in leaf:
                if self._is_miscoded(entry):
                    new_bytes = 0 if storing.level else entry.raw_bytes
                elif self._is_misplaced(entry):
                    new_bytes = entry.stored_bytes
                else:
                    continue
                total_bytes += entry.raw_bytes
                growth_bytes += new_bytes * (2 if entry.is_metadata else storing.copies)
                growth_bytes -= entry.stored_bytes * len(entry.places)
            if not count % _LEAVES_PER_STEP:
                yield Progress(0, 0)
        if growth_bytes > self._space.usage().available_bytes * storing.copies:
            raise _full(f"under these settings the data needs {growth_bytes} bytes more")
        return total_bytes

    def _lots(self, leaf: list[tuple[PageId, Entry]]) -> Iterator[list[tuple[PageId, Entry]]]:
        lot, size_bytes = [], 0
        for page_id, entry in leaf:
            if self._is_miscoded(entry) or self._is_misplaced(entry):
                lot.append((page_id, entry))
                size_bytes += entry.raw_bytes
            if size_bytes >= (_SLOW_STEP_BYTES if self._blocks.storing.is_slow else _STEP_BYTES):
                yield lot
                lot, size_bytes = [], 0
        if lot:
            yield lot

    def _is_miscoded(self, entry: Entry) -> bool:
        level, is_compressed = self._blocks.storing.level, entry.method & CODEC_MASK == ZSTD
        if entry.is_metadata or not level:
            return is_compressed != bool(level)
        return level != ((entry.method & LEVEL_MASK) >> LEVEL_SHIFT or FAST_LEVEL * is_compressed)

    def _is_misplaced(self, entry: Entry) -> bool:
        if self._blocks.storing.copies == 1:
            return bool(entry.method & TWICE)
        return not (entry.mirrored and entry.is_far_apart)

    def _rewrite(self, lot: list[tuple[PageId, Entry]]) -> None:
        blocks, old = self._blocks, dict(lot)
        new: dict[PageId, Encoded] = {}
        raw: dict[bool, dict[PageId, Buffer]] = {False: {}, True: {}}
        for page_id, entry in lot:
            if not self._current(page_id, entry):
                continue
            try:
                if self._is_miscoded(entry):
                    raw[entry.is_metadata][page_id] = blocks.read(page_id)
                else:
                    new[page_id] = self._copied(page_id)
            except DamageError:
                self.damaged_count += 1  # It stays as it is, for scrub or fsck.
        for is_metadata, data in raw.items():
            new.update(zip(data, blocks.encode(data, is_metadata=is_metadata), strict=True))
        for page_id, block in sorted(new.items()):
            self._replace(page_id, old[page_id], block)
        if self._unsaved_bytes > _CHECKPOINT_BYTES:
            self._checkpoint()

    def _current(self, page_id: PageId, entry: Entry) -> Entry | None:
        """The block may have moved since, or been freed, or as a node been written anew."""
        found = self._blocks.find(page_id)
        return found if isinstance(found, Entry) and found.checksum == entry.checksum else None

    def _copied(self, page_id: PageId) -> Encoded:
        entry = self._blocks.keys.get(page_id & KEY_MASK)
        twice = 0 if entry.is_metadata else self._blocks.data_marks & TWICE
        return Encoded(
            self._blocks.reader.stored(entry),
            entry.generation,
            entry.raw_bytes,
            entry.method & ~TWICE | twice,
            entry.is_metadata or bool(twice),
        )

    def _replace(self, page_id: PageId, entry: Entry, block: Encoded) -> None:
        blocks, key = self._blocks, page_id & KEY_MASK
        codec, new_codec = entry.method & CODEC_MASK, block.method & CODEC_MASK
        stays = ZSTD not in (codec, new_codec) and (codec == new_codec or blocks.has_sums)
        if stays and not self._is_misplaced(entry):  # It does not compress, and is only marked so.
            if not entry.is_metadata:
                self._make_room(0, grows=False)
                if current := self._current(page_id, entry):
                    method = entry.method & ~LEVEL_MASK | block.method & LEVEL_MASK
                    blocks.keys.replace(key, current._replace(method=method))
            return
        size_bytes = len(block.stored) << block.mirrored
        self._make_room(size_bytes, grows=size_bytes > entry.stored_bytes * len(entry.places))
        if self._current(page_id, entry):
            blocks.stage(key, block)
            blocks.weak_data.discard(key)
            blocks.spill()
            self.rewritten_count += 1
            self._unsaved_bytes += entry.raw_bytes

    def _make_room(self, size_bytes: int, *, grows: bool) -> None:
        if not self._space.make_room_to_move(size_bytes, grows=grows):
            self._checkpoint()
            raise _full("the image is full, and only a part of it is rewritten")

    def _checkpoint(self) -> None:
        self._checkpointer.checkpoint()
        self._unsaved_bytes = 0


def _full(cause: str) -> OSError:
    return OSError(errno.ENOSPC, f"{cause}: delete something or raise the cap, and run it again")
