"""Verifying an image that may be in use, and mending it from another.

The client joins `lend` on the other image to `mend` on this one: each offer that the first outputs
is the second's input, and each verdict goes back the same way.
"""

import struct
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, TypedDict, cast

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import malformed
from fusefs.jobs import Input, Job, Output, Steps, Turn

if TYPE_CHECKING:
    from fusefs.fs.check.missing_blocks import MissingBlock
    from fusefs.fs.check.report import ReportFacts

_OFFER = struct.Struct("<Q?I")
_MENDED, _REFUSED = b"y", b"n"

_SentUse = tuple[list[bytes], list[tuple[int, int]], int, int, int]
SentMissingBlock = tuple[int, int, int, list[_SentUse]]  # JSON keeps no names of fields.


class ReportWithMissing(TypedDict):
    report: "ReportFacts"
    wants: list[SentMissingBlock]


@command(Access.WRITE_IF_POSSIBLE, about_image=True)
def scrub(context: Context) -> "Steps[ReportFacts]":
    from fusefs.fs.check import check

    yield Turn()
    with _past_the_disk_cache(context):
        report = yield from check(context.fs, heal=context.fs.writable)
    return report.to_json()


@command(Access.WRITE, about_image=True)
def scrub_for_wants(context: Context) -> Steps[ReportWithMissing]:
    from fusefs.fs.check import check
    from fusefs.fs.check.missing_blocks import MissingBlock

    yield Turn()
    wants: list[MissingBlock] = []
    with _past_the_disk_cache(context):
        report = yield from check(context.fs, heal=True, missing=wants)
    return {"report": report.to_json(), "wants": cast(list[SentMissingBlock], wants)}


@command(Access.READ, about_image=True)
def lend(context: Context, wants: list[SentMissingBlock]) -> Steps[None]:
    from fusefs.fs.check import replica_search

    with Job(
        replica_search.offers_for(context.fs, [_missing_block(*want) for want in wants])
    ) as offers:
        for offer in offers:
            if offer is None:
                yield None
            else:
                yield Output(_OFFER.pack(*offer[:3]) + offer.data)
                offers.answer((yield Input(1)) == _MENDED)


@command(Access.WRITE, about_image=True)
def mend(context: Context) -> Steps[int]:
    """Returns how many blocks it has mended."""
    from fusefs.fs.check import replica_search
    from fusefs.storage.check import Remaker

    fs, count = context.fs, 0
    remaker = Remaker(fs.store)
    while offer := (yield Input(_OFFER.size + replica_search.MAX_BLOCK_BYTES)):
        if len(offer) <= _OFFER.size:
            raise malformed("an offer is too short")
        (page_id, is_stored, skip), data = _OFFER.unpack_from(offer), offer[_OFFER.size :]
        fs.store.latch.require_writable()
        fs.flush()
        is_mended = (
            remaker.offer_stored(page_id, data)
            if is_stored
            else remaker.offer_raw(page_id, skip, data)
        )
        count += is_mended
        yield Output(_MENDED if is_mended else _REFUSED)
    fs.checkpoint()
    return count


def _past_the_disk_cache(context: Context) -> AbstractContextManager[None]:
    slow = context.fs.store.io._as_slow
    return slow.past_the_disk_cache() if slow else nullcontext()


def _missing_block(
    page_id: int, checksum: int, raw_bytes: int, sent: list[_SentUse]
) -> "MissingBlock":
    from fusefs.fs.check import replica_search
    from fusefs.fs.check.missing_blocks import MissingBlock, Use
    from fusefs.fs.records.limits import MAX_FILE_BYTES

    if not (0 <= page_id < 1 << 64 and 0 <= raw_bytes <= replica_search.MAX_BLOCK_BYTES):
        raise malformed("a block is impossible")
    uses = [
        Use(paths, [(size, time_ns) for size, time_ns in stamps], start, end, skip)
        for paths, stamps, start, end, skip in sent
        if 0 <= start < end <= MAX_FILE_BYTES and 0 <= skip <= raw_bytes - (end - start)
    ]
    return MissingBlock(page_id, checksum, raw_bytes, uses)
