"""Writing pax tar files, with GNU's form for sparse files."""

import errno
import stat
from array import array
from collections.abc import Iterable, Iterator

from fusefs.fs.tree.entry import Entry
from fusefs.fs.tree.protocol import Range
from fusefs.transfer import pax, tar_header
from fusefs.transfer.chunks import joined_up
from fusefs.transfer.member_names import is_utf8
from fusefs.transfer.tar_header import BLOCK_BYTES, NAME_BYTES, padding_bytes

_CHUNK_BYTES = 256 << 10
_SHORT, _LONG = range(8**7), range(8**11)  # What the header's octal fields hold.


def write_tar(entries: Iterable[Entry]) -> Iterator[bytes]:
    return joined_up(_parts(entries), _CHUNK_BYTES)


def _parts(entries: Iterable[Entry]) -> Iterator[bytes]:
    for entry in entries:
        if entry.size:
            yield from _file(entry)
        else:
            yield _headers(entry, entry.path, 0, {})
    yield bytes(2 * BLOCK_BYTES)


def _file(entry: Entry) -> Iterator[bytes]:
    bounds = _bounds(entry.ranges, entry.size)
    data_bytes = sum(bounds[1::2]) - sum(bounds[::2])
    if data_bytes == entry.size:
        yield _headers(entry, entry.path, data_bytes, {})
    else:
        sparse_map = _sparse_map(bounds, entry.size)
        records = {
            b"GNU.sparse.major": b"1",
            b"GNU.sparse.minor": b"0",
            b"GNU.sparse.name": entry.path,
            b"GNU.sparse.realsize": b"%d" % entry.size,
        }
        # A program that does not know the form unpacks the map and data under this name.
        stand_in = (b"GNUSparseFile.0/" + entry.path.rpartition(b"/")[2])[:NAME_BYTES]
        yield _headers(entry, stand_in, len(sparse_map) + data_bytes, records) + sparse_map
    for _, data in entry._replace(ranges=_ranges(bounds)).pieces():
        yield data
    yield bytes(padding_bytes(data_bytes))


def _bounds(ranges: Iterable[Range], size: int) -> "array[int]":
    """Starts and ends, widened to whole blocks as GNU tar needs, and few enough to read back."""
    bounds, gap_bytes = array("q"), 0
    for offset, length in ranges:
        start = offset - offset % BLOCK_BYTES
        end = min(size, offset + length + padding_bytes(offset + length))
        if bounds and start <= bounds[-1] + gap_bytes:
            bounds[-1] = end
            continue
        bounds.extend((start, end))
        while len(bounds) > 2 * tar_header.MAX_RANGES:
            gap_bytes = 2 * gap_bytes + BLOCK_BYTES
            bounds = _joined(bounds, gap_bytes)
    return bounds


def _joined(bounds: "array[int]", gap_bytes: int) -> "array[int]":
    joined = bounds[:1]
    for end, start in zip(bounds[1::2], bounds[2::2], strict=False):
        if start > end + gap_bytes:
            joined.extend((end, start))
    return joined + bounds[-1:]


def _ranges(bounds: "array[int]") -> Iterator[Range]:
    return ((start, end - start) for start, end in zip(bounds[::2], bounds[1::2], strict=True))


def _sparse_map(bounds: "array[int]", size: int) -> bytes:
    if not bounds or bounds[-1] < size:
        bounds = bounds + array("q", (size, size))  # GNU tar takes the size from the last range.
    text = bytearray(b"%d\n" % (len(bounds) // 2))
    for pair in _ranges(bounds):
        text += b"%d\n%d\n" % pair
    return bytes(text) + bytes(padding_bytes(len(text)))


def _headers(entry: Entry, name: bytes, size: int, records: pax.Records) -> bytes:
    if stat.S_ISDIR(entry.mode):
        name = (name or b".") + b"/"
    if entry.same_as is None:
        flag, link = tar_header.FLAG_OF_TYPE[stat.S_IFMT(entry.mode)], entry.target
    else:
        flag, link = tar_header.HARD_LINK, entry.same_as
    records |= {k: v for k, v in ((b"path", name), (b"linkpath", link)) if len(v) > NAME_BYTES}
    if not all(map(is_utf8, records.values())):  # Otherwise a reader would convert the names.
        records = {b"hdrcharset": b"BINARY"} | records
    numbers = ((b"uid", entry.uid, _SHORT), (b"gid", entry.gid, _SHORT), (b"size", size, _LONG))
    records |= {key: b"%d" % number for key, number, fits in numbers if number not in fits}
    seconds, fraction = divmod(entry.mtime_ns, 10**9)
    if fraction or seconds not in _LONG:
        records[b"mtime"] = pax.format_time(entry.mtime_ns)
    if entry.atime_ns != entry.mtime_ns:
        records[b"atime"] = pax.format_time(entry.atime_ns)
    if entry.stamp is not None:
        records[pax.STAMP] = b"%d" % entry.stamp
    records.update(pax.xattr_records(entry.xattrs))
    header = _header(entry, name, flag, size, link)
    if not records:
        return header
    data = pax.encode(records)
    if len(data) > tar_header.MAX_EXTENSION_BYTES:
        raise OSError(errno.E2BIG, "its xattrs total over 32 MiB: remove some", entry.path)
    extension = _header(entry, b"PaxHeader", tar_header.PAX, len(data), b"")
    return b"".join((extension, data, bytes(padding_bytes(len(data))), header))


def _header(entry: Entry, name: bytes, flag: bytes, size: int, link: bytes) -> bytes:
    """A number that does not fit is written as zero, and a name is cut. A record has each."""
    short = (entry.mode & 0o7777, entry.uid, entry.gid, *entry.device)
    mode, uid, gid, major, minor = (b"%07o" % (n if n in _SHORT else 0) for n in short)
    length, mtime = (b"%011o" % (n if n in _LONG else 0) for n in (size, entry.mtime_ns // 10**9))
    block = tar_header.FIELDS.pack(
        name, mode, uid, gid, length, mtime, b"", flag, link, tar_header.USTAR, major, minor, b""
    )
    return tar_header.with_checksum(block)
