"""Reading what an entry points to. No stored byte gets past this module unverified."""

import errno
from typing import Final

from xxhash import xxh3_64_intdigest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.cipher import SEAL_BYTES
from fusefs.storage.file_block.codec import Codec, Domain
from fusefs.storage.file_block.entry import MAX_RAW_BYTES, Entry
from fusefs.storage.file_block.label import LABEL
from fusefs.storage.pages.block_cache import BlockCache
from fusefs.storage.pages.layout import FIXED_PAGES
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer

_PLACES: Final = range(FIXED_PAGES * PAGE_SIZE, 1 << 60)


def is_plausible(entry: Entry) -> bool:
    return (
        entry.offset in _PLACES
        and (not entry.mirror or entry.mirror in _PLACES)
        and 0 < entry.stored_bytes <= MAX_RAW_BYTES + SEAL_BYTES
        and entry.raw_bytes <= MAX_RAW_BYTES
    )


class EntryReader:
    def __init__(self, cache: BlockCache, codec: Codec) -> None:
        self.cache = cache
        self.codec = codec
        self.fallbacks = 0  # How often a first copy was bad and the second was used.

    def load(self, entry: Entry, domain: Domain, number: int) -> Buffer:
        stored = self.stored(entry)
        if domain is Domain.KEY_TABLE and not number & 7:  # A leaf, by its name.
            stored = stored[LABEL.size :]
        return self.codec.decode(stored, entry.method, entry.raw_bytes, domain, number)

    def stored(self, entry: Entry) -> Buffer:
        """The stored bytes of the first good copy."""
        if not is_plausible(entry):
            raise DamageError("its entry is impossible")
        failure: OSError | None = None
        for offset in entry.places:
            try:
                stored = self.cache.read(offset, entry.stored_bytes)
                is_good = xxh3_64_intdigest(stored) == entry.checksum
                if not is_good and self.cache.doubt(offset, entry.stored_bytes):
                    stored = self.cache.read(offset, entry.stored_bytes)
                    is_good = xxh3_64_intdigest(stored) == entry.checksum
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                failure = error
                continue
            if is_good:
                self.fallbacks += offset != entry.offset
                return stored
        # A read that failed may work next time, so it must not pass for damage.
        raise failure or DamageError(f"its checksum fails at byte {entry.offset}")

    def bad_copies(self, entry: Entry) -> list[int]:
        """Read every copy past the caches, and return the places of those that fail."""
        if not is_plausible(entry):
            return list(entry.places)
        return [offset for offset in entry.places if not self._is_intact(offset, entry)]

    def _is_intact(self, offset: int, entry: Entry) -> bool:
        try:
            stored = self.cache.read_uncached(offset, entry.stored_bytes)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return False
        return xxh3_64_intdigest(stored) == entry.checksum
