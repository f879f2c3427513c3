"""FileBlock: blocks by key, made durable all together by a new superblock.

A written block is first staged in memory, in its stored form. Staged blocks get their places in
batches, so that they pack tightly and a block that dies young is never written. Nothing is
overwritten: a rewritten key gets a new place, and its old one is free after the next checkpoint.
"""

import errno
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Final

from fusefs.storage.errors import DamageError, ImageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.cipher import KEY_BYTES, Cipher
from fusefs.storage.file_block.codec import RAW, Codec, Domain
from fusefs.storage.file_block.entry import (
    BLOCK_BYTES,
    LEVEL_SHIFT,
    NO_ENTRY,
    TWICE,
    Encoded,
    Entry,
)
from fusefs.storage.file_block.extent_map import ExtentMap, groups_for
from fusefs.storage.file_block.free_pool import DEFAULT_BUCKETS, FreePool
from fusefs.storage.file_block.header import (
    FORMAT_VERSION,
    Feature,
    Header,
    Settings,
    features_for,
    load_header,
    store_header,
)
from fusefs.storage.file_block.key_table import KeyTable
from fusefs.storage.file_block.paged_table import PagedTable
from fusefs.storage.file_block.placer import Placer
from fusefs.storage.file_block.reader import EntryReader, is_plausible
from fusefs.storage.file_block.readers import OtherReaders
from fusefs.storage.file_block.storing import FAST_LEVEL, Storing
from fusefs.storage.file_block.superblock import Superblock, SuperblockSlots
from fusefs.storage.page_id import KEY_BITS, KEY_MASK, PageId, describe
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import FAR_PAGES, FIXED_PAGES, HOME_JOURNAL
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, pages_for
from fusefs.storage.pages.syncs import Commit

_STAGE_BYTES: Final = 1 << 20
_MAX_WEAK_DATA: Final = 1 << 16


class FileBlock:
    def __init__(
        self,
        cache: BlockCache,
        header: Header,
        codec: Codec,
        slots: SuperblockSlots,
        superblock: Superblock,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
    ) -> None:
        self.cache = cache
        self.latch = cache.pages.latch
        self.header = header
        self.codec = codec
        self.slots = slots
        self.superblock = superblock  # The last durable one.
        self.reader = EntryReader(cache, codec)
        limit_pages = max(16, cache.pages.limit_pages)
        self.keys = KeyTable(
            PagedTable(self.reader, Domain.KEY_TABLE, superblock.key_table, limit_pages),
            superblock.raw_bytes,
            superblock.stored_bytes,
        )
        self.extent_map = ExtentMap(
            PagedTable(self.reader, Domain.EXTENT_MAP, superblock.extent_map, limit_pages),
            superblock.live_bytes,
        )
        self.pool = FreePool(
            cache.pages, self.extent_map, superblock.page_count, superblock.cap_pages, buckets
        )
        self.placer = Placer(cache, codec, self.extent_map, self.pool)
        self.readers = OtherReaders(cache, codec, self.extent_map, superblock, self._note_freed)
        self.counters: Counter[str] = Counter(
            reads=0, writes=0, frees=0, moves=0, bad_copies=0, checkpoints=0
        )
        self.staged: dict[int, Encoded] = {}
        self.staged_bytes = 0
        self.weak: set[int] = set()  # Keys with one bad copy, which a checkpoint will rewrite.
        self.weak_data: set[int] = set()  # Likewise of file data, which has to wait for room.
        self.on_bad_copy: Callable[[PageId], None] | None = None
        self.freed_groups: set[int] = set()  # Where there may be space to return to the host.
        self._salts = count(int.from_bytes(os.urandom(3)))
        self._dropped: set[int] = set()
        # These run ahead of `superblock` until a checkpoint succeeds.
        self._anchor = superblock.anchor
        self._journal = superblock.journal
        self._sequence = superblock.sequence
        self.has_far_pages = superblock.has_far_pages
        self.storing = superblock.storing or header.settings.storing
        self.change_storing(self.storing)

    @classmethod
    def create(
        cls,
        cache: BlockCache,
        settings: Settings,
        passphrase: str | None = None,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
    ) -> "FileBlock":
        """Start a new image. It is not recognised as one until its first checkpoint."""
        features = features_for(cache.pages.io, is_encrypted=passphrase is not None)
        header, cipher = Header(settings, os.urandom(16), features=features), None
        if passphrase is not None:
            cipher = Cipher(os.urandom(KEY_BYTES))
            header = header.locked(cipher, passphrase)
        cache.pages.resize(0)
        cache.pages.resize(FIXED_PAGES)
        cache.write_uncached(0, [bytes(FIXED_PAGES * PAGE_SIZE)], FIXED_PAGES * PAGE_SIZE)
        codec = Codec(settings.compress, cipher)
        blank = Superblock()
        if settings.copies > 1:
            blank = Superblock(page_count=sum(FAR_PAGES), has_far_pages=True)
            cache.pages.resize(blank.page_count)
        slots = SuperblockSlots(cache, codec, has_far_pages=blank.has_far_pages)
        blocks = cls(cache, header, codec, slots, blank, buckets)
        blocks.occupy_fixed_pages()
        blocks.change_storing(settings.storing)
        return blocks

    @classmethod
    def open(
        cls,
        cache: BlockCache,
        passphrase: Callable[[], str] | None = None,
        *,
        buckets: Sequence[int] = DEFAULT_BUCKETS,
        like: "FileBlock | None" = None,
    ) -> "FileBlock":
        """Open the last checkpoint, writing nothing. Another state of it, `like`, lends its key."""
        header, _ = load_header(cache)
        if like and header.uuid != like.header.uuid:
            raise ImageError("another image has taken its place: mount it again", errno.ESTALE)
        cipher = like.codec.cipher if like else header.unlock(passphrase)
        codec = Codec(header.settings.compress, cipher)
        slots = SuperblockSlots(cache, codec)
        superblock = slots.load()
        if cache.pages.io._sharing and not cache.pages.io.writable:
            header, _ = load_header(cache)  # Its writer may have added a feature meanwhile.
        missing_pages = superblock.page_count - cache.pages.io.page_count()
        if missing_pages > 0:
            raise ImageError(
                f"the image is cut short by {missing_pages * PAGE_SIZE} bytes: copy it again, "
                "or save what is left with `fusefs fsck -y` on a copy"
            )
        blocks = cls(cache, header, codec, slots, superblock, buckets)
        if cache.pages.io.writable:
            blocks.readers.look()
        return blocks

    def read(self, page_id: PageId) -> Buffer:
        return self._read(page_id, self.find(page_id))

    def read_data(self, page_id: PageId) -> Buffer:
        """A file whose link leads to a node must not show that node as its contents."""
        found = self.find(page_id)
        if found is not None and found.is_metadata:
            raise DamageError(f"{describe(page_id)} is not the file data that it should be")
        return self._read(page_id, found)

    def _read(self, page_id: PageId, found: Encoded | Entry | None) -> Buffer:
        self.counters["reads"] += 1
        fallbacks = self.reader.fallbacks
        try:
            if found is None:
                raise DamageError("it does not exist")
            stored = found.stored if isinstance(found, Encoded) else self.reader.stored(found)
            data = self.codec.decode(stored, found.method, found.raw_bytes, Domain.BLOCK, page_id)
        except DamageError as error:
            raise DamageError(f"{describe(page_id)} is damaged: {error.strerror}") from None
        if self.reader.fallbacks != fallbacks:
            self._note_bad_copy(page_id, found.is_metadata)
        return data

    def _note_bad_copy(self, page_id: PageId, is_metadata: bool) -> None:
        key, weak = page_id & KEY_MASK, self.weak if is_metadata else self.weak_data
        if key not in weak and (is_metadata or len(weak) < _MAX_WEAK_DATA):
            weak.add(key)
            self.counters["bad_copies"] += 1
            if self.on_bad_copy:
                self.on_bad_copy(page_id)

    def find(self, page_id: PageId) -> Encoded | Entry | None:
        found = self.find_key(page_id & KEY_MASK)
        return found if found and found.generation == page_id >> KEY_BITS else None

    def find_key(self, key: int) -> Encoded | Entry | None:
        if staged := self.staged.get(key):
            return staged
        entry = self.keys.get(key)
        return entry if entry.offset and key not in self._dropped else None

    def write(self, page_id: PageId, data: Buffer, *, mirrored: bool) -> None:
        """Stage a block, replacing any under its key. `data` must not change afterwards."""
        self.write_all({page_id: data}, mirrored=mirrored)

    def write_all(self, blocks: Mapping[PageId, Buffer], *, mirrored: bool) -> dict[PageId, bytes]:
        """Return the page sums of those that are stored bare, for the caller to keep."""
        if not all(0 < len(data) <= BLOCK_BYTES for data in blocks.values()):
            raise ValueError(f"a block holds 1 to {BLOCK_BYTES} bytes")
        self.counters["writes"] += len(blocks)
        sums: dict[PageId, bytes] = {}
        encoded = self.encode(blocks, is_metadata=mirrored, sums=sums if self.has_sums else None)
        for page_id, block in zip(blocks, encoded, strict=True):
            self.stage(page_id & KEY_MASK, block)
        return sums

    def encode(
        self,
        blocks: Mapping[PageId, Buffer],
        *,
        is_metadata: bool,
        sums: dict[PageId, bytes] | None = None,
    ) -> list[Encoded]:
        """Their stored forms under the present settings. With `sums` to fill, none is in parts."""
        level = min(self.storing.level, FAST_LEVEL) if is_metadata else self.storing.level
        marks = 0 if is_metadata else self.data_marks
        mirrored = is_metadata or bool(marks & TWICE)
        may_part = not (is_metadata or self.codec.cipher) and self.header.version > 1
        packed = self.codec.encode_blocks(blocks, level, is_metadata=is_metadata)
        encoded = []
        for (page_id, data), (stored, method) in zip(blocks.items(), packed, strict=True):
            if may_part and method == RAW and len(data) > parts.WHOLE_BYTES:
                if sums is None:
                    method = next(self._salts) % parts.SALT_LIMIT << 8 | parts.PARTS
                    stored = parts.encode(data, page_id, method)
                else:
                    sums[page_id] = parts.page_sums(data)
            encoded.append(
                Encoded(stored, page_id >> KEY_BITS, len(data), method | marks, mirrored)
            )
        return encoded

    @property
    def has_sums(self) -> bool:
        return bool(self.header.features & Feature.PAGE_SUMS)

    @property
    def data_marks(self) -> int:
        """What the method of new file data says beside its codec."""
        if self.header.version == 1:
            return 0
        return self.storing.level << LEVEL_SHIFT | (TWICE if self.storing.copies > 1 else 0)

    def change_storing(self, storing: Storing) -> None:
        """It applies to blocks from now on, and the next checkpoint keeps it."""
        self.storing = storing
        self.codec.compress = bool(storing.level)
        self.placer.keeps_far_apart = storing.copies > 1

    @property
    def has_new_storing(self) -> bool:
        stored = self.superblock.storing
        return self.storing != (self.header.settings.storing if stored is None else stored)

    def occupy_fixed_pages(self) -> None:
        """Enter them in an empty extent map."""
        self.extent_map.add(0, FIXED_PAGES * PAGE_SIZE)
        if self.has_far_pages:
            self.extent_map.add(FAR_PAGES[0] * PAGE_SIZE, FAR_PAGES[1] * PAGE_SIZE)

    def take_far_pages(self) -> None:
        """They must be free, and not in the pool. The next checkpoint claims them for good."""
        self.slots.prepare_far_pages()
        store_header(self.cache, self.header, far=True)
        self.extent_map.add(FAR_PAGES[0] * PAGE_SIZE, FAR_PAGES[1] * PAGE_SIZE)
        self.has_far_pages = True

    def stage(self, key: int, encoded: Encoded) -> None:
        if key in self.staged:
            self.unstage(key)
        self.staged[key] = encoded
        self.staged_bytes += len(encoded.stored) << encoded.mirrored

    def unstage(self, key: int) -> None:
        if encoded := self.staged.pop(key, None):
            self.staged_bytes -= len(encoded.stored) << encoded.mirrored

    def free(self, key: int) -> None:
        """Forget a block. This cannot fail: `apply_frees` does the work."""
        self.counters["frees"] += 1
        self.unstage(key)
        self._dropped.add(key)

    def relocate(self, key: int) -> None:
        """Give a block a new place, from its good copy. Its key, and so its users, stay."""
        found = self.find_key(key)
        if isinstance(found, Entry):
            self.counters["moves"] += 1
            self.stage(key, found.unplaced(self.reader.stored(found)))

    def adopt(self, key: int, entry: Entry) -> None:
        """Take in a block that was placed after the last checkpoint, as the journal tells."""
        end_page = pages_for(max(entry.places) + entry.stored_bytes)
        if not is_plausible(entry) or entry.is_metadata or end_page > self.pool.cap_pages:
            raise DamageError(f"the journal gives key {key} an impossible place")
        if end_page > self.cache.pages.io.page_count():
            raise DamageError("the journal names a block past the end of the image")
        self.pool.page_count = max(self.pool.page_count, end_page)
        for offset in entry.places:
            self.extent_map.add(offset, entry.stored_bytes)
            self.readers.note_adopted(offset, entry.stored_bytes)
        self._set(key, entry)

    def spill(self) -> None:
        """Place the staged blocks once there are enough for a batch."""
        if self.staged_bytes >= _STAGE_BYTES:
            self.place_staged()

    def place_staged(self) -> None:
        if not self.staged:
            return
        for key in self.staged:
            self.keys.prepare(key)
        with self.latch.tripping_on_bugs():
            entries = self.placer.place(list(self.staged.values()))
            for key, entry in zip(self.staged, entries, strict=True):
                self._set(key, entry)
            self.staged, self.staged_bytes = {}, 0

    def apply_frees(self) -> None:
        """Apply the gathered frees to the key table and the extent map."""
        for key in sorted(self._dropped):
            if self.keys.get(key).offset:
                self._set(key, NO_ENTRY)
            self._dropped.discard(key)
        self.placer.apply_releases()

    def end_hold(self, held: ExtentMap) -> None:
        """Let the pages that only an earlier checkpoint uses be taken again."""
        if held in self.extent_map.held:
            self.extent_map.held.remove(held)
            self._note_freed(set(range(groups_for(self.pool.page_count))))

    @property
    def has_weak_copies(self) -> bool:
        return bool(
            self.weak or self.weak_data or self.keys.table.weak or self.extent_map.table.weak
        )

    def read_anchor(self) -> bytes:
        fallbacks = self.reader.fallbacks
        try:
            anchor = bytes(self.reader.load(self.superblock.anchor, Domain.ANCHOR, 0))
        except DamageError as error:
            raise DamageError(f"the image's anchor is damaged: {error.strerror}") from None
        if self.reader.fallbacks != fallbacks:
            self.weak.add(0)  # Any checkpoint rewrites the anchor, and no block minds a move.
        return anchor

    def upgrade(self, features: int = 0) -> None:
        """Only the header changes. Either copy of it that is new makes the image new."""
        self.latch.require_writable()
        features |= self.header.features
        header = replace(self.header, version=FORMAT_VERSION, features=features)
        store_header(self.cache, header)
        self.header = header
        if features & Feature.READERS:
            self.readers.let_in()

    def mend_fixed_pages(self) -> None:
        store_header(self.cache, self.header, far=self.has_far_pages)
        self.slots.mend()

    def save_keys(self) -> None:
        """Write the staged blocks and the key table. Only a checkpoint makes that durable."""
        self.place_staged()
        self.apply_frees()
        self._sequence += 1
        with self.latch.tripping_on_bugs():
            self.placer.save_key_table(self.keys.table, self.header.uuid, self._sequence)

    def _note_freed(self, groups: set[int]) -> None:
        self.pool.note_freed(groups)
        self.freed_groups |= groups

    def rewrite_weak(self) -> None:
        for key in list(self.weak):
            self.weak.remove(key)
            try:
                self.relocate(key)
            except DamageError:
                continue  # Both copies are bad now. Its readers will say so.
        for table in (self.keys.table, self.extent_map.table):
            for name in list(table.weak):
                table.edit(name)

    def write_anchor(self, anchor: bytes) -> None:
        stored, method = self.codec.encode(anchor, Domain.ANCHOR, 0)
        (entry,) = self.placer.place([Encoded(stored, 0, len(anchor), method, True)])
        self.placer.release(self._anchor)
        self._anchor = entry

    def resize_journal(self, page_count: int) -> None:
        """Give the next checkpoint an empty journal of up to so many pages."""
        old = self._journal
        if page_count <= HOME_JOURNAL[1]:
            self._journal = HOME_JOURNAL
        elif (page_count := min(page_count, self.pool.largest_pages())) > old[1]:
            self._journal = (self.placer.take_pages(page_count, page_count * PAGE_SIZE), page_count)
        if old not in (self._journal, HOME_JOURNAL):
            self.placer.release_pages(*old)
        if self._journal not in (old, HOME_JOURNAL):
            # A host syncs an overwrite faster than a first write, which changes its metadata too.
            zeros = bytes(self._journal[1] * PAGE_SIZE)
            self.cache.write_uncached(self._journal[0], [zeros], len(zeros))

    def seal_superblock(self) -> Superblock:
        """Call once all that it points to is written. Later changes leave all of that alone."""
        self.extent_map.seal_quarantine()
        return Superblock(
            self._sequence,
            self.pool.page_count,
            self.pool.cap_pages,
            self.extent_map.live_bytes,
            max(0, self.keys.raw_bytes),
            max(0, self.keys.stored_bytes),
            self._journal,
            int.from_bytes(os.urandom(8)),
            self.keys.table.root,
            self.extent_map.table.root,
            self._anchor,
            self.storing if self.header.version > 1 else None,
            self.has_far_pages,
        )

    def switching_to(self, superblock: Superblock) -> Commit:
        """Start once all that it points to is synced. It frees what only the older one needed."""
        yield from self.slots.replacing_older(superblock)
        if not self.superblock.sequence:
            yield from self.slots.replacing_older(superblock)
            store_header(self.cache, self.header, far=self.has_far_pages)
            if self.header.features & Feature.READERS:
                self.readers.let_in()
        self.readers.after_checkpoint(superblock, self.extent_map.sealed)
        self.superblock = superblock
        self._note_freed(self.extent_map.end_quarantine())
        self.counters["checkpoints"] += 1

    def _set(self, key: int, entry: Entry) -> None:
        self.placer.release(self.keys.replace(key, entry))
        self._dropped.discard(key)
