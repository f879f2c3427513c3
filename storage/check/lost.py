"""Blocks with no good copy, and making them again from bytes that come from elsewhere.

Nothing is taken on trust: what is offered must give the very stored bytes that the block's entry
has the checksum of. The block keeps its key, so it is mended for everything that links to it.
"""

import errno
from collections.abc import Container, Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from fusefs.host.errors import ignoring
from fusefs.storage.check.inventory import Held
from fusefs.storage.check.survey import Survey
from fusefs.storage.errors import DamageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.codec import RAW
from fusefs.storage.file_block.entry import CODEC_MASK, Entry
from fusefs.storage.file_block.reader import is_plausible
from fusefs.storage.page_id import KEY_MASK, NO_PAGE, PageId
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.store import Store

_STEP_KEYS = 4096


class Lost(NamedTuple):
    page_id: PageId
    checksum: int
    raw_bytes: int


def lost_blocks(survey: Survey) -> Generator[None, None, list[Lost]]:
    found = []
    for count, (_, page_id, held) in enumerate(survey.inventory.blocks()):
        entry = survey.view.blocks.find(page_id) if held is Held.RUINS else None
        if isinstance(entry, Entry) and is_plausible(entry):
            found.append(Lost(page_id, entry.checksum, entry.raw_bytes))
        if not count % _STEP_KEYS:
            yield
    return found


def stored_with(store: Store, checksums: Container[int]) -> Iterator[tuple[int, Buffer] | None]:
    """The checksum and stored bytes of each good block that has one of these. None is a pause."""
    blocks = store.layers.blocks
    with suppress(DamageError):
        for leaf in blocks.keys.by_leaf():
            for page_id, entry in leaf:
                if entry.checksum in checksums and blocks.find(page_id) == entry:
                    with suppress(DamageError):
                        yield entry.checksum, blocks.reader.stored(entry)
            yield None


class Remaker:
    """Each offer says whether it mended its block. A checkpoint makes that durable."""

    def __init__(self, store: Store) -> None:
        self._space = store.space
        self._blocks = store.layers.blocks
        self._patched: tuple[PageId, bytearray] = NO_PAGE, bytearray()

    def offer_stored(self, page_id: PageId, stored: Buffer) -> bool:
        entry = self._entry(page_id)
        return entry is not None and self._take(page_id, entry, stored)

    def offer_raw(self, page_id: PageId, skip: int, data: Buffer) -> bool:
        """A part is laid over the parts that came just before it, and over what is left here."""
        entry = self._entry(page_id)
        if entry is None or skip + len(data) > entry.raw_bytes:
            return False
        ruins = [self._ruins(offset, entry.stored_bytes) for offset in entry.places]
        if len(data) < entry.raw_bytes:
            if self._patched[0] != page_id:
                self._patched = page_id, self._remains(entry, ruins[0])
            self._patched[1][skip : skip + len(data)] = data
            data = bytes(self._patched[1])
        forms = self._blocks.codec.encode_again(data, page_id, entry.method, ruins)
        return any(self._take(page_id, entry, stored) for stored in forms)

    def _entry(self, page_id: PageId) -> Entry | None:
        found = self._blocks.find(page_id)
        return found if isinstance(found, Entry) and is_plausible(found) else None

    def _ruins(self, offset: int, size_bytes: int) -> Buffer:
        with ignoring(errno.EIO):
            return self._blocks.cache.read_uncached(offset, size_bytes)
        return bytes(size_bytes)

    def _remains(self, entry: Entry, ruins: Buffer) -> bytearray:
        """The raw bytes as far as they can be told, which need not be right."""
        with suppress(DamageError):
            if parts.is_in_parts(entry.method):
                return bytearray().join(parts.split(ruins, entry.raw_bytes))
        is_bare = entry.method & CODEC_MASK == RAW and len(ruins) == entry.raw_bytes
        return bytearray(ruins) if is_bare else bytearray(entry.raw_bytes)

    def _take(self, page_id: PageId, entry: Entry, stored: Buffer) -> bool:
        blocks = self._blocks
        if len(stored) != entry.stored_bytes or xxh3_64_intdigest(stored) != entry.checksum:
            return False
        if not blocks.codec.decoded_bytes(stored, entry, page_id):
            return False
        if not self._space.make_room_to_move(len(stored) * len(entry.places)):
            message = "the image has no room to mend in: delete something or raise the cap"
            raise OSError(errno.ENOSPC, message)
        # Making room may have freed the block, or written its node anew.
        if (current := self._entry(page_id)) and current.checksum == entry.checksum:
            blocks.stage(page_id & KEY_MASK, entry.unplaced(stored))
            blocks.spill()
        return True
