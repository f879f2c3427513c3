"""Reading ustar, GNU and pax tar files, in one pass.

The standard `tarfile` takes a damaged or missing header for the end, keeps every member, and
allocates whatever a header claims. An import must notice the first and can afford neither other.
"""

import itertools
import re
import stat
from array import array
from collections.abc import Iterable, Iterator
from functools import partial

from fusefs.fs.tree.entry import Entry
from fusefs.fs.tree.protocol import Range
from fusefs.quoting import printable
from fusefs.transfer import pax, tar_header
from fusefs.transfer.chunks import (
    ArchiveError,
    ChunkReader,
    CutShortError,
    TrailingBytesError,
    damaged,
)
from fusefs.transfer.member_names import is_utf8, recoded, relative
from fusefs.transfer.notes import Notes
from fusefs.transfer.tar_header import BLOCK_BYTES, padding_bytes, parse_number

_END = bytes(BLOCK_BYTES)
_GNU_SPARSE, _GNU_LISTING, _GNU_LABEL, _GLOBAL = b"S", b"D", b"V", b"g"
_GNU_CONTINUED = b"M"
_LONG_NAMES = {b"L": b"path", b"K": b"linkpath"}
_EXTENSIONS = (tar_header.PAX, b"X", _GLOBAL, _GNU_LABEL, *_LONG_NAMES)
_GLOBAL_KEYS = (b"uid", b"gid", b"atime", b"mtime")
_NAME_KEYS = (b"path", b"linkpath", b"GNU.sparse.name")
_TYPE_OF_FLAG = {
    **{flag: file_type for file_type, flag in tar_header.FLAG_OF_TYPE.items()},
    **dict.fromkeys((b"\0", b"7", tar_header.HARD_LINK, _GNU_SPARSE), stat.S_IFREG),
    _GNU_LISTING: stat.S_IFDIR,
}
_RECORD_BYTES = 20 * BLOCK_BYTES  # GNU tar, git and Python pad a tar file to a multiple of it.


def read_tar(
    chunks: Iterable[bytes],
    notes: Notes | None = None,
    *,
    ignore_zeros: bool = False,
    no_end_mark: bool = False,
    encoding: str | None = None,
) -> Iterator[Entry]:
    """It reads to the end of the input, so finishing proves that the tar file was whole."""
    reader = _TarReader(ChunkReader(chunks), notes or Notes(), encoding)
    return reader.entries(ignore_zeros, no_end_mark)


class _TarReader:
    def __init__(self, reader: ChunkReader, notes: Notes, encoding: str | None) -> None:
        self._reader = reader
        self._notes = notes
        self._encoding = encoding
        self._globals: pax.Records = {}
        self._left_bytes = 0  # Of the current entry's data.
        self._path = b""  # The last entry's.

    def entries(self, ignore_zeros: bool, no_end_mark: bool) -> Iterator[Entry]:
        reader = self._reader
        first = reader.peek(BLOCK_BYTES)
        if first != _END and not tar_header.is_header(first):
            raise ArchiveError(
                "not a tar file or a zip file: give one of those, or name a file and add "
                "--no-unpack to store it as it is"
            )
        for count in itertools.count(1):
            start = reader.position
            yield from self._to_end_mark(no_end_mark)
            end = reader.position + 2 * BLOCK_BYTES
            if not self._has_another(end):
                if count > 1 and not ignore_zeros:
                    self._notes.add(b"", f"from {count} joined tar files, or else one with a gap")
                return
            if not ignore_zeros and reader.position != end + (start - end) % _RECORD_BYTES:
                raise ArchiveError(
                    "the tar file goes on after its end mark: add --ignore-zeros if it is "
                    "several joined, or else get a sound copy"
                )

    def _has_another(self, end: int) -> bool:
        """A header that was zeroed looks like the end, and what it stood for would be lost.

        So other bytes may follow only a whole mark, and only if they look like no part of a tar.
        """
        reader = self._reader
        try:
            if not reader.skip_zeros():
                return False
            if not reader.position % BLOCK_BYTES and tar_header.is_header(reader.peek(BLOCK_BYTES)):
                return True
            rest = reader.peek(tar_header.MAX_TRAILING_BYTES + 1)
        except TrailingBytesError as error:
            if reader.peek(1):
                raise
            rest = error.start
        starts = range(-reader.position % BLOCK_BYTES, len(rest), BLOCK_BYTES)
        if (
            reader.position < end
            or len(rest) > tar_header.MAX_TRAILING_BYTES
            or rest.endswith(2 * _END)
            or any(tar_header.is_header(rest[at : at + BLOCK_BYTES]) for at in starts)
        ):
            raise damaged("it goes on after its end mark")
        self._notes.add_overall(f"the {len(rest)} bytes after the tar file's end are left out")
        return False

    def _to_end_mark(self, no_end_mark: bool) -> Iterator[Entry]:
        reader = self._reader
        self._globals = {}
        records: pax.Records = {}
        long_names: pax.Records = {}
        while (block := reader.peek(BLOCK_BYTES)) != _END[: len(block)]:
            if not tar_header.is_header(reader.read(BLOCK_BYTES)):
                raise damaged("a header fails its checksum")
            flag = block[156:157]
            if flag not in _EXTENSIONS:
                entry = self._entry(block, self._globals | long_names | records)
                if pax.STAMP in records:
                    entry = entry._replace(stamp=pax.parse_count(records[pax.STAMP]))
                padding = padding_bytes(self._left_bytes)
                yield entry
                reader.skip(self._left_bytes)
                reader.skip(len(reader.peek(padding)))
                records, long_names = {}, {}
                continue
            size_bytes = parse_number(block[124:136])
            if flag in _LONG_NAMES:
                name = self._extension(size_bytes).partition(b"\0")[0]
                long_names[_LONG_NAMES[flag]] = recoded(name, self._encoding)
            elif flag == _GNU_LABEL:
                self._extension(size_bytes)
            elif flag == _GLOBAL:
                found = self._records(size_bytes)
                self._globals |= {k: v for k, v in found.items() if k in _GLOBAL_KEYS}
            else:
                records = self._records(size_bytes)
        if records or long_names:
            raise damaged("it goes on after its end mark") if block else CutShortError
        if not (block or no_end_mark):
            raise ArchiveError(
                "the tar file has no end mark, so it may be cut short: get a whole copy, or add "
                "--no-end-mark if it was made so"
            )

    def _records(self, size_bytes: int) -> pax.Records:
        if size_bytes <= tar_header.MAX_EXTENSION_BYTES:
            records = pax.decode(self._extension(size_bytes))
        else:
            records = pax.decode(pax.without_bulk(self._reader, size_bytes))
            self._reader.skip(padding_bytes(size_bytes))
        for key in _NAME_KEYS if self._encoding else ():
            if not is_utf8(records.get(key, b"")):
                records[key] = recoded(records[key], self._encoding)
        return records

    def _extension(self, size_bytes: int) -> bytes:
        if not 0 <= size_bytes <= tar_header.MAX_EXTENSION_BYTES:
            raise damaged("an extended header is too large")
        data = self._reader.read(size_bytes)
        self._reader.skip(padding_bytes(size_bytes))
        return data

    def _entry(self, block: bytes, records: pax.Records) -> Entry:
        name, mode, uid, gid, size, mtime, _, flag, link, magic, major, minor, prefix = (
            tar_header.FIELDS.unpack(block)
        )
        name = name.partition(b"\0")[0]
        if prefix[0] and magic.startswith(b"ustar\0"):
            name = prefix.partition(b"\0")[0] + b"/" + name
        name = (
            records.get(b"GNU.sparse.name") or records.get(b"path") or recoded(name, self._encoding)
        )
        path = self._path = relative(name, self._path)
        file_type = _file_type(flag, name)
        if flag not in _TYPE_OF_FLAG:
            self._notes.add(path, f"it has the unknown type '{printable(flag)}', and is now a file")
        if records.get(b"SCHILY.acl.ace"):
            self._notes.add(path, "its NFSv4 ACL is left out, since an image keeps only POSIX ACLs")
        mtime_ns = _time(records, b"mtime", parse_number(mtime) * 10**9)
        common = (
            path,
            file_type | _count({}, b"mode", mode) & 0o7777,
            _count(records, b"uid", uid),
            _count(records, b"gid", gid),
            _time(records, b"atime", mtime_ns),
            mtime_ns,
            pax.xattrs_of(records, partial(self._note_unknown, path)) if records else {},
        )
        if file_type == stat.S_IFREG and flag != tar_header.HARD_LINK:
            self._left_bytes = _count(records, b"size", size)
            return Entry(*common, *self._layout(block, records), self._read)
        self._left_bytes = _count(records, b"size", size) if flag == _GNU_LISTING else 0
        link = records.get(b"linkpath") or recoded(link.partition(b"\0")[0], self._encoding)
        if flag == tar_header.HARD_LINK:
            return Entry(*common, same_as=relative(link))
        if file_type in (stat.S_IFCHR, stat.S_IFBLK):
            device = (
                _count(records, b"SCHILY.devmajor", major),
                _count(records, b"SCHILY.devminor", minor),
            )
            return Entry(*common, device=device)
        return Entry(*common, target=link if file_type == stat.S_IFLNK else b"")

    def _note_unknown(self, path: bytes, name: bytes) -> None:
        self._notes.add(path, f"'{printable(name)}' is unknown here, and left out of its ACL")

    def _read(self, _offset: int, size_bytes: int) -> bytes:
        self._left_bytes -= size_bytes
        return self._reader.read(size_bytes)

    def _layout(self, block: bytes, records: pax.Records) -> tuple[int, Iterable[Range]]:
        """A file's size, and the ranges that its data fills."""
        if block[156:157] == _GNU_SPARSE:
            size, numbers = parse_number(block[483:495]), self._map_in_headers(block)
        elif b"GNU.sparse.major" in records:
            if records[b"GNU.sparse.major"] != b"1":
                raise ArchiveError("a sparse file has an unknown form: make it with GNU tar")
            size = pax.parse_count(records.get(b"GNU.sparse.realsize", b""))
            numbers = self._map_in_data()
        elif b"GNU.sparse.size" in records:
            size = pax.parse_count(records[b"GNU.sparse.size"])
            words = re.finditer(rb"[^,]+", records.get(pax.SPARSE_MAP, b""))
            numbers = (pax.parse_count(word[0]) for word in words)
        else:
            return self._left_bytes, ((0, self._left_bytes),)
        return size, self._checked_ranges(numbers, size)

    def _map_in_headers(self, block: bytes) -> Iterator[int]:
        fields, has_more = block[386:482], block[482]
        while True:
            for at in range(0, len(fields), 12):
                if fields[at]:
                    yield parse_number(fields[at : at + 12])
            if not has_more:
                return
            block = self._reader.read(BLOCK_BYTES)
            fields, has_more = block[:504], block[504]

    def _map_in_data(self) -> Iterator[int]:
        lines = self._lines()
        for _ in range(2 * pax.parse_count(next(lines))):
            yield pax.parse_count(next(lines))

    def _lines(self) -> Iterator[bytes]:
        rest = b""
        while self._left_bytes >= BLOCK_BYTES > len(rest):
            *lines, rest = (rest + self._read(0, BLOCK_BYTES)).split(b"\n")
            yield from lines
        raise damaged("a sparse file's map is malformed")

    def _checked_ranges(self, numbers: Iterator[int], size: int) -> Iterable[Range]:
        offsets, lengths = array("q"), array("q")
        end = 0
        for offset in numbers:
            length = next(numbers, -1)
            if not end <= offset <= offset + length <= size < 1 << 63:
                raise damaged("a sparse file's map is malformed")
            if len(offsets) > tar_header.MAX_RANGES:
                raise ArchiveError("a file has over a million holes: make it without --sparse")
            offsets.append(offset)
            lengths.append(length)
            end = offset + length
        if size < 0 or sum(lengths) != self._left_bytes:
            raise damaged("a sparse file's map does not match its data")
        return zip(offsets, lengths, strict=True)


def _file_type(flag: bytes, name: bytes) -> int:
    if flag in (b"\0", b"0") and name.endswith(b"/"):  # As before there was a flag for it.
        return stat.S_IFDIR
    if flag == _GNU_CONTINUED:
        raise ArchiveError(
            f"'{printable(name)}' starts in an earlier volume: unpack them all with `tar -xM`"
        )
    return _TYPE_OF_FLAG.get(flag, stat.S_IFREG)


def _count(records: pax.Records, key: bytes, field: bytes) -> int:
    text = records.get(key)
    number = pax.parse_count(text) if text else parse_number(field)
    if number < 0:
        raise damaged("a header holds a negative number")
    return number


def _time(records: pax.Records, key: bytes, default_ns: int) -> int:
    text = records.get(key)
    return pax.parse_time(text) if text else default_ns
