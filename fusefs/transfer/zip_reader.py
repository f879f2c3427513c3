"""Reading zip files. Their index is at the end, so the file must be one that can seek.

`zipfile` reads the index and finds each entry's data. It would expand bzip2 and LZMA with no bound
on memory, and lacks other methods, so the data goes through our decoders.
"""

import copy
import os
import re
import stat
import struct
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial

from fusefs.fs.tree.entry import Entry
from fusefs.quoting import printable
from fusefs.transfer import compression, decoders, zip_fields
from fusefs.transfer.chunks import CHUNK_BYTES, ArchiveError, ChunkReader, damaged
from fusefs.transfer.member_names import relative
from fusefs.transfer.notes import Notes

MARKS = (b"PK\3\4", b"PK\5\6", b"PK\7\x08", b"PK00PK")
_END_MARK, _END_BYTES, _MAX_COMMENT_BYTES = b"PK\5\6", 22, 0xFFFF
_HEADER_BYTES = 30
_ENCRYPTED, _LZMA_END_MARK = 1, 2
_MAX_TARGET_BYTES = 4096
_DECODERS: dict[int, decoders.Decoder] = {
    zipfile.ZIP_STORED: ChunkReader.rest,
    zipfile.ZIP_DEFLATED: decoders.deflate,
    9: decoders.deflate64,
    **dict.fromkeys((zipfile.ZIP_BZIP2, 20, 93, 95), compression.streams),  # And zstd and xz.
}
_RARE_METHODS = {1: "Shrink", **dict.fromkeys((2, 3, 4, 5), "Reduce"), 6: "Implode", 98: "PPMd"}
_UNPACK = "unpack the zip file with `7z x`, and import the folder"


def has_index(file: int) -> bool:
    return _find_end(file) is not None


def read_zip(
    file: int,
    uid: int,
    gid: int,
    notes: Notes | None = None,
    *,
    encoding: str | None = None,
    same_owner: bool = False,
) -> Generator[Entry, None, None]:
    """As with unzip, the entries get the given owner, and no set-user-ID or set-group-ID bit."""
    notes, names = notes or Notes(), zip_fields.NameDecoder(encoding)
    with open(file, "rb", closefd=False) as stream:
        with _blaming_the_file():
            archive = zipfile.ZipFile(stream)
        _check_index(file, archive.infolist(), notes)
        for member in archive.infolist():
            extras = zip_fields.extras_of(member.extra) | _local_extras(file, member)
            name = names.of(member, extras)
            mode, size = zip_fields.mode_of(member, name), member.file_size
            owner = (same_owner and zip_fields.owner_of(extras)) or (uid, gid)
            entry = Entry(relative(name), mode, *owner, *zip_fields.times_ns(member, extras))
            if stat.S_ISDIR(mode):
                yield entry
                continue
            read = _Data(archive, member, name).read
            if not stat.S_ISLNK(mode):
                yield entry._replace(size=size, ranges=((0, size),), read=read)
            elif size > _MAX_TARGET_BYTES:
                raise damaged("a symlink is too long")
            else:
                yield entry._replace(target=names.of_target(member, read(0, size)))
    if warning := names.warning():
        notes.add_overall(warning)


class _Data:
    """One entry's, to be read in order. The checksum is verified before the last byte is given."""

    def __init__(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: bytes) -> None:
        method = member.compress_type
        if member.flag_bits & _ENCRYPTED:
            raise ArchiveError(f"'{printable(name)}' is encrypted: {_UNPACK}")
        decode = partial(_lzma, member) if method == zipfile.ZIP_LZMA else _DECODERS.get(method)
        if decode is None and member.file_size:
            what = _RARE_METHODS.get(method, f"method {method}")
            raise ArchiveError(f"'{printable(name)}' has a rare compression, {what}: {_UNPACK}")
        if not member.file_size and member.CRC:
            raise damaged("a file's size is wrong")
        as_stored = copy.copy(member)
        as_stored.compress_type, as_stored.file_size = zipfile.ZIP_STORED, member.compress_size
        del as_stored.CRC
        with _blaming_the_file():
            packed = ChunkReader(iter(partial(archive.open(as_stored).read, CHUNK_BYTES), b""))
            self._reader = ChunkReader(decode(packed) if decode and member.file_size else ())
        self._member, self._name, self._crc = member, name, 0

    def read(self, _offset: int, size_bytes: int) -> bytes:
        with _blaming_the_file():
            piece = self._reader.read(size_bytes)
        self._crc = zlib.crc32(piece, self._crc)
        if self._reader.position == self._member.file_size and self._crc != self._member.CRC:
            raise damaged(f"'{printable(self._name)}' fails its CRC")
        return piece


def _lzma(member: zipfile.ZipInfo, reader: ChunkReader) -> Iterator[bytes]:
    size = -1 if member.flag_bits & _LZMA_END_MARK else member.file_size
    return decoders.bare_lzma(reader, reader.read(9)[4:], size)


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise ArchiveError(f"the zip file needs {error}: {_UNPACK}") from None
    except UnicodeDecodeError:
        raise ArchiveError(f"a name is marked as UTF-8, but is not: {_UNPACK}") from None
    except (zipfile.BadZipFile, struct.error, ValueError, OverflowError) as error:
        if "not a zip file" in str(error) or "multiple disks" in str(error):
            raise _not_whole() from None
        raise damaged(printable(str(error))) from None
    except EOFError:
        raise damaged("a file's data ends early") from None


def _not_whole() -> ArchiveError:
    return ArchiveError(
        "the zip file is cut short, or in parts: get a whole copy, or join the parts with "
        "`zip -s 0 FILE --out WHOLE.zip`"
    )


def _find_end(file: int) -> int | None:
    start = max(0, os.fstat(file).st_size - _END_BYTES - _MAX_COMMENT_BYTES)
    tail = os.pread(file, _END_BYTES + _MAX_COMMENT_BYTES, start)
    at = tail.rfind(_END_MARK, 0, max(0, len(tail) - _END_BYTES + len(_END_MARK)))
    return None if at < 0 else start + at


def _check_index(file: int, members: list[zipfile.ZipInfo], notes: Notes) -> None:
    """`zipfile` misses entries that a damaged index hides, and all but the last joined file."""
    end = _find_end(file) or 0
    part, count = struct.unpack("<4xH4xH", os.pread(file, 12, end))
    if part not in (0, 0xFFFF):
        raise _not_whole()
    if count not in (0xFFFF, len(members) & 0xFFFF):
        raise damaged("its index lacks entries")
    offsets = {member.header_offset for member in members}
    if len(offsets) < len(members) or not all(0 <= at <= end - _HEADER_BYTES for at in offsets):
        raise damaged("its index points astray")
    if (start := min(offsets, default=end)) > len(_END_MARK):
        if not members or os.pread(file, 6, 0).startswith(MARKS) or _follows_a_zip(file, start):
            raise ArchiveError(
                "the zip file's index omits its start: import joined ones singly, or else get a "
                "whole copy"
            )
        notes.add_overall(f"the {start} bytes before the zip file, such as a program, are left out")


def _follows_a_zip(file: int, start: int) -> bool:
    """Whether another's end comes just before, or its header: that one may have been cut short."""
    before = os.pread(file, min(start, _MAX_COMMENT_BYTES), max(0, start - _MAX_COMMENT_BYTES))
    return before[-_END_BYTES:].startswith(_END_MARK) or any(
        found.end() + sum(struct.unpack("<HH", found[1])) == len(before)
        for found in re.finditer(rb"PK\x03\x04.{22}(.{4})", before, re.DOTALL)
    )


def _local_extras(file: int, member: zipfile.ZipInfo) -> zip_fields.Extras:
    """The index may leave out an entry's owner and its time of access."""
    at = member.header_offset + _HEADER_BYTES
    name_bytes, extra_bytes = struct.unpack("<HH", os.pread(file, 4, at - 4))
    return zip_fields.extras_of(os.pread(file, extra_bytes, at + name_bytes))
