"""The journal: records that make changes durable between checkpoints, with one write and one sync.

Each record starts on a page and is written twice: back to back, or half the journal apart where
copies are kept far apart. It names its checkpoint by a random seed and its predecessor by checksum,
so a stale or torn record ends the replay. A record is written only after the one before it is
synced, so a gap before a later record is damage.
"""

import errno
import struct
from collections import Counter
from typing import Final, NamedTuple

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.codec import Domain
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.pages.layout import FAR_APART_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer, pages_for
from fusefs.storage.pages.syncs import Commit

_MAGIC: Final = b"fusefsJR"
_CHECKSUM: Final = struct.Struct("<8sQ")  # Magic number, and the checksum of all that follows.
# Seed, the predecessor's checksum, index, and the body's size.
_FIELDS: Final = struct.Struct("<QQII")
_HEADER_BYTES: Final = _CHECKSUM.size + _FIELDS.size


class _Record(NamedTuple):
    checksum: int
    predecessor: int
    body: Buffer


class Journal:
    def __init__(self, blocks: FileBlock) -> None:
        self.counters: Counter[str] = Counter(records=0, replayed=0)
        self.weak_records: list[int] = []  # Replayed ones that were synced, and have a bad copy.
        self.has_bad_page = False  # The latest recovery could not read one.
        self.found_pages: set[int] = set()  # Those in which the latest recovery found records.
        self._blocks = blocks
        self.restart()

    def restart(self) -> None:
        """Start the empty journal of the latest checkpoint."""
        self._first_page, self.page_count = self._blocks.superblock.journal
        self._seed = self._predecessor = self._blocks.superblock.journal_seed
        self._used_pages = self._index = 0
        self._is_split = self._blocks.placer.keeps_far_apart

    @property
    def mark(self) -> bytes:
        """Near the start of each record of this journal, and of no other."""
        return self._seed.to_bytes(8, "little")

    def erase(self) -> None:
        """Overwrite an empty journal, which makes a disk replace any bad sectors in it."""
        zeros = bytes(self.page_count * PAGE_SIZE)
        self._blocks.cache.write_uncached(self._first_page, [zeros], len(zeros))
        self._blocks.cache.sync()

    def has_room(self, body_bytes: int) -> bool:
        pages = pages_for(_HEADER_BYTES + body_bytes + self._blocks.codec.overhead_bytes)
        if self._is_split and self.page_count // 2 - pages < FAR_APART_PAGES:
            return False
        return self._used_pages + 2 * pages <= self.page_count

    def appending(self, body: bytes) -> Commit:
        sealed = self._blocks.codec.seal(body, Domain.JOURNAL, self._seed ^ self._index)
        checked = _FIELDS.pack(self._seed, self._predecessor, self._index, len(sealed)) + sealed
        checksum = xxh3_64_intdigest(checked)
        record = _CHECKSUM.pack(_MAGIC, checksum) + checked
        pages = pages_for(len(record))
        cache = self._blocks.cache
        if self._is_split:
            page = self._first_page + self._used_pages // 2
            cache.write_uncached(page, [record], len(record))
            cache.write_uncached(page + self.page_count // 2, [record], len(record))
        else:
            both = record.ljust(pages * PAGE_SIZE, b"\0") * 2
            cache.write_uncached(self._first_page + self._used_pages, [both], len(both))
        yield
        self._used_pages += 2 * pages
        self._predecessor, self._index = checksum, self._index + 1
        self.counters["records"] += 1

    def recover(self) -> tuple[list[Buffer], DamageError | None]:
        """The bodies of the unbroken chain of records, and the damage that broke it, if any."""
        records, good_copies = self._scan()
        bodies: list[Buffer] = []
        predecessor = self._seed
        while (record := records.get(len(bodies))) and record.predecessor == predecessor:
            bodies.append(record.body)
            predecessor = record.checksum
        self.counters["replayed"] += len(bodies)
        self.weak_records = [index for index in range(len(bodies) - 1) if good_copies[index] < 2]
        if len(bodies) == len(records):
            return bodies, None
        return bodies, DamageError(f"record {len(bodies)} was synced, but both copies are bad")

    def _scan(self) -> tuple[dict[int, _Record], Counter[int]]:
        data = memoryview(self._read_pages())
        records = {}
        good_copies: Counter[int] = Counter()
        for start in range(0, len(data), PAGE_SIZE):
            magic, checksum = _CHECKSUM.unpack_from(data, start)
            seed, predecessor, index, body_bytes = _FIELDS.unpack_from(data, start + _CHECKSUM.size)
            if magic != _MAGIC or seed != self._seed:
                continue
            checked = data[start + _CHECKSUM.size : start + _HEADER_BYTES + body_bytes]
            if xxh3_64_intdigest(checked) == checksum:
                try:
                    sealed = checked[_FIELDS.size :]
                    body = self._blocks.codec.unseal(sealed, Domain.JOURNAL, seed ^ index)
                except DamageError:
                    continue
                records[index] = _Record(checksum, predecessor, body)
                good_copies[index] += 1
                page = self._first_page + start // PAGE_SIZE
                self.found_pages.update(range(page, page + pages_for(_HEADER_BYTES + body_bytes)))
        return records, good_copies

    def _read_pages(self) -> Buffer:
        """One unreadable page passes for zeros. Two could hide both copies of a synced record."""
        read, start = self._blocks.cache.read_uncached, self._first_page * PAGE_SIZE
        self.has_bad_page = False
        try:
            return read(start, self.page_count * PAGE_SIZE)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        data = bytearray(self.page_count * PAGE_SIZE)
        for at in range(0, len(data), PAGE_SIZE):
            try:
                data[at : at + PAGE_SIZE] = read(start + at, PAGE_SIZE)
            except OSError as error:
                if error.errno != errno.EIO or self.has_bad_page:
                    raise
                self.has_bad_page = True
        return data
