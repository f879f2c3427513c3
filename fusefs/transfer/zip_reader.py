"""Reading zip files. Their index is at the end, so the file must be one that can seek."""

import os
import stat
import struct
import time
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO

from fusefs.quoting import printable
from fusefs.transfer.chunks import ArchiveError, damaged
from fusefs.transfer.entry import Entry
from fusefs.transfer.member_names import relative

_END_MARK, _END_BYTES, _MAX_COMMENT_BYTES = b"PK\5\6", 22, 0xFFFF
_UNIX_SYSTEMS = (3, 19)
_ENCRYPTED, _UTF_8 = 1, 0x800
_NTFS_TIMES, _UNIX_TIMES, _UNICODE_NAME = 0x000A, 0x5455, 0x7075
_NTFS_EPOCH = 116_444_736_000_000_000  # In tenths of a microsecond, back to 1601.
_MAX_TARGET_BYTES = 4096
_THROUGH_BSDTAR = "pipe in what `bsdtar -cf - @FILE` makes of it"


def read_zip(file: int, uid: int, gid: int) -> Generator[Entry, None, None]:
    """As with unzip, the entries get the given owner, and no set-user-ID or set-group-ID bit."""
    with open(file, "rb", closefd=False) as stream:
        with _blaming_the_file():
            archive = zipfile.ZipFile(stream)
        _check_index(file, archive.infolist())
        for member in archive.infolist():
            extras = dict(_extras(member.extra))
            name = _name(member, extras)
            mode, mtime_ns = _mode(member, name), _mtime_ns(member, extras)
            entry = Entry(relative(name), mode, uid, gid, mtime_ns, mtime_ns)
            if stat.S_ISDIR(mode):
                yield entry
                continue
            _check_readable(member, name)
            with _blaming_the_file():
                data = archive.open(member)
            size = member.file_size
            if not stat.S_ISLNK(mode):
                yield entry._replace(size=size, ranges=((0, size),), read=partial(_read, data))
            elif size > _MAX_TARGET_BYTES:
                raise damaged("a symlink is too long", "zip")
            else:
                yield entry._replace(target=_read(data, 0, size))


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except NotImplementedError as error:
        raise ArchiveError(f"the zip file needs {error}: {_THROUGH_BSDTAR}") from None
    except (zipfile.BadZipFile, zlib.error, struct.error, ValueError, OverflowError) as error:
        if "not a zip file" in str(error) or "multiple disks" in str(error):
            raise ArchiveError("the zip file is cut short, or in parts: get a whole copy") from None
        raise damaged(printable(str(error)), "zip") from None
    except EOFError:
        raise damaged("a file's data ends early", "zip") from None


def _check_index(file: int, members: list[zipfile.ZipInfo]) -> None:
    """`zipfile` misses entries that a damaged index hides, and all but the last joined file."""
    size = os.fstat(file).st_size
    most_bytes = _END_BYTES + _MAX_COMMENT_BYTES
    tail = os.pread(file, most_bytes, max(0, size - most_bytes))
    at = tail.rfind(_END_MARK, 0, len(tail) - _END_BYTES + len(_END_MARK))
    if int.from_bytes(tail[at + 10 : at + 12], "little") not in (0xFFFF, len(members) & 0xFFFF):
        raise damaged("its index lacks entries", "zip")
    offsets = {member.header_offset for member in members}
    if len(offsets) < len(members) or not all(0 <= offset < size for offset in offsets):
        raise damaged("its index points astray", "zip")
    if min(offsets, default=size - len(tail) + at) > len(_END_MARK):
        raise ArchiveError("the zip file's index omits its start: import joined ones singly")


def _check_readable(member: zipfile.ZipInfo, name: bytes) -> None:
    if member.flag_bits & _ENCRYPTED:
        raise ArchiveError(f"'{printable(name)}' is encrypted: {_THROUGH_BSDTAR}")
    # `zipfile` knows bzip2 and LZMA too, but would expand them with no bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ArchiveError(f"'{printable(name)}' has a rare compression: {_THROUGH_BSDTAR}")
    if not member.file_size and member.CRC:
        raise damaged("a file's size is wrong", "zip")


def _read(data: IO[bytes], _offset: int, size_bytes: int) -> bytes:
    """`zipfile` verifies the checksum as it gives the last byte."""
    with _blaming_the_file():
        piece = data.read(size_bytes)
    if len(piece) < size_bytes:
        raise damaged("a file's data ends early", "zip")
    return piece


def _extras(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + 4 <= len(data):
        tag, size_bytes = struct.unpack_from("<HH", data, at)
        at += 4 + size_bytes
        yield tag, data[at - size_bytes : at]


def _name(member: zipfile.ZipInfo, extras: dict[int, bytes]) -> bytes:
    """Unix keeps a name's bytes. Windows writes an old code page, and may part with backslashes."""
    name = member.orig_filename.encode("utf-8" if member.flag_bits & _UTF_8 else "cp437")
    other = extras.get(_UNICODE_NAME, b"")
    if other[:5] == struct.pack("<BI", 1, zlib.crc32(name)) and other[5:]:
        name = other[5:]
    if member.create_system in _UNIX_SYSTEMS:
        return name
    with suppress(UnicodeDecodeError):
        return name.decode().replace("\\", "/").encode()
    return name.decode("cp437").replace("\\", "/").encode()


def _mode(member: zipfile.ZipInfo, name: bytes) -> int:
    mode = member.external_attr >> 16 if member.create_system in _UNIX_SYSTEMS else 0
    if name.endswith(b"/") or (stat.S_ISDIR(mode) and not member.file_size):
        return stat.S_IFDIR | (mode & 0o1777 or 0o755)
    return (stat.S_IFLNK if stat.S_ISLNK(mode) else stat.S_IFREG) | (mode & 0o777 or 0o644)


def _mtime_ns(member: zipfile.ZipInfo, extras: dict[int, bytes]) -> int:
    """The header's own time is local, and good only to two seconds."""
    ntfs, unix = extras.get(_NTFS_TIMES, b""), extras.get(_UNIX_TIMES, b"")
    if ntfs[4:8] == b"\1\0\x18\0":
        time_ns = (int.from_bytes(ntfs[8:16], "little") - _NTFS_EPOCH) * 100
        if abs(time_ns) < 1 << 63:
            return time_ns
    if len(unix) >= 5 and unix[0] & 1:
        is_signed = member.date_time[0] < 2038
        return int.from_bytes(unix[1:5], "little", signed=is_signed) * 10**9
    return int(time.mktime((*member.date_time, 0, 0, -1))) * 10**9
