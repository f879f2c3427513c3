"""Checking some of a large block of raw data without reading the rest, in either of two ways.

A bare block has a checksum for each page, which its user keeps elsewhere. A block in parts has one
after every 8 KiB. Those are seeded by the block's PageId and by a salt in its entry. So the part of
another block, or of an earlier attempt to write this one, never passes for it.
"""

from typing import Final

from xxhash import xxh3_64_digest

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.entry import CODEC_MASK
from fusefs.storage.pages.page_io import PAGE_SIZE, Buffer

PARTS: Final = 2  # The codec's number.
PART_BYTES: Final = 8 << 10
WHOLE_BYTES: Final = 16 << 10  # A block of up to this size is only read whole.
SALT_LIMIT: Final = 1 << 24

_CHECK_BYTES: Final = 8
_STRIDE_BYTES: Final = PART_BYTES + _CHECK_BYTES
_SEED_MASK: Final = (1 << 64) - 1


def page_sums(data: Buffer) -> bytes:
    if len(data) <= PAGE_SIZE:
        return xxh3_64_digest(data)
    view = memoryview(data)
    starts = range(0, len(view), PAGE_SIZE)
    return b"".join([xxh3_64_digest(view[at : at + PAGE_SIZE]) for at in starts])


def verified_pages(pages: Buffer, sums: bytes, start: int, end: int) -> Buffer:
    """A range of a bare block, from the pages that hold it."""
    index, skip = divmod(start, PAGE_SIZE)
    if not sums.startswith(page_sums(pages), index * _CHECK_BYTES):
        raise DamageError("the checksum of one of its pages fails")
    return pages if len(pages) == end - start else memoryview(pages)[skip : skip + end - start]


def is_in_parts(method: int) -> bool:
    return method & CODEC_MASK == PARTS


def encode(data: Buffer, page_id: int, method: int) -> bytes:
    view, seed = memoryview(data), _first_seed(page_id, method)
    pieces: list[Buffer] = []
    for start in range(0, len(view), PART_BYTES):
        part = view[start : start + PART_BYTES]
        pieces += part, xxh3_64_digest(part, seed ^ start)
    return b"".join(pieces)


def split(stored: Buffer, raw_bytes: int) -> list[memoryview]:
    """The data of a whole block, whose entry's checksum has already been verified."""
    view = memoryview(stored)[:-_CHECK_BYTES]
    if len(stored) != span(0, raw_bytes, raw_bytes)[1]:
        raise DamageError("its size or codec is not the recorded one")
    return [view[at : at + PART_BYTES] for at in range(0, len(view), _STRIDE_BYTES)]


def span(start: int, end: int, raw_bytes: int) -> tuple[int, int]:
    """The range of the stored bytes that holds a range of the data."""
    count = -(-end // PART_BYTES)
    stop = min(count * PART_BYTES, raw_bytes) + count * _CHECK_BYTES
    return start // PART_BYTES * _STRIDE_BYTES, stop


def verified(stored: Buffer, page_id: int, method: int, start: int, end: int) -> list[memoryview]:
    """A range of the data, from the `span` of stored bytes that holds it."""
    view, seed, pieces = memoryview(stored), _first_seed(page_id, method), []
    offset = start - start % PART_BYTES
    for at in range(0, len(view), _STRIDE_BYTES):
        checked = view[at : at + _STRIDE_BYTES]
        part = checked[:-_CHECK_BYTES]
        if xxh3_64_digest(part, seed ^ offset) != checked[-_CHECK_BYTES:]:
            raise DamageError(f"the checksum of its part at byte {offset} fails")
        pieces.append(part[max(0, start - offset) : end - offset])
        offset += PART_BYTES
    return pieces


def _first_seed(page_id: int, method: int) -> int:
    return (page_id * 0x9E3779B97F4A7C15 + ((method & ~0xFF | PARTS) << 32)) & _SEED_MASK
