"""What a zip file says of an entry: its name, mode, times and owner."""

import stat
import struct
import time
import zlib
from contextlib import suppress
from zipfile import ZipInfo

from fusefs.quoting import printable
from fusefs.transfer.member_names import is_utf8, recoded

Extras = dict[int, bytes]

_UNIX_SYSTEMS = (3, 19)
_UTF_8 = 0x800
_NTFS_TIMES, _UNIX_TIMES, _UNICODE_NAME = 0x000A, 0x5455, 0x7075
_UNIX_OWNER, _SHORT_OWNER = 0x7875, 0x7855
_OLD_UNIX = (0x5855, 0x000D)  # Info-ZIP's and PKWARE's: two times, and perhaps an owner.
_NTFS_EPOCH = 116_444_736_000_000_000  # In tenths of a microsecond, back to 1601.
_CODE_PAGES = ("cp932", "gbk", "big5", "cp949", "cp866", "cp850", "cp1252")


def extras_of(data: bytes) -> Extras:
    extras, at = {}, 0
    while at + 4 <= len(data):
        tag, size_bytes = struct.unpack_from("<HH", data, at)
        at += 4 + size_bytes
        extras[tag] = data[at - size_bytes : at]
    return extras


class NameDecoder:
    """Unix keeps a name's bytes. Windows writes an old code page, and may part with backslashes."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._doubtful = b""  # The first name whose encoding is not known.
        self._possible = list(_CODE_PAGES)

    def of(self, member: ZipInfo, extras: Extras) -> bytes:
        is_marked, is_unix = member.flag_bits & _UTF_8, member.create_system in _UNIX_SYSTEMS
        name = member.orig_filename.encode("utf-8" if is_marked else "cp437")
        other = extras.get(_UNICODE_NAME, b"")
        if other[:5] == struct.pack("<BI", 1, zlib.crc32(name)) and other[5:]:
            name = other[5:]
        elif self._encoding and not is_marked:
            name = recoded(name, self._encoding)
        elif not is_utf8(name):
            self._doubtful = self._doubtful or name
            self._possible = [page for page in self._possible if _reading(name, page)]
            name = name if is_unix else recoded(name, "cp437")
        return name if is_unix else name.replace(b"\\", b"/")

    def of_target(self, member: ZipInfo, target: bytes) -> bytes:
        """The mark of UTF-8 speaks only of the symlink's own name."""
        is_marked = member.flag_bits & _UTF_8 and is_utf8(target)
        return target if is_marked else recoded(target, self._encoding)

    def warning(self) -> str | None:
        if not self._doubtful:
            return None
        choices = (f"{page} gives '{_reading(self._doubtful, page)}'" for page in self._possible)
        return (
            "the zip file's names are not UTF-8, and it does not say their encoding: if they look "
            f"wrong, import it anew with --encoding NAME ({', '.join(choices)})"
        )


def _reading(name: bytes, encoding: str) -> str | None:
    with suppress(UnicodeError):
        return printable(name.decode(encoding))
    return None


def mode_of(member: ZipInfo, name: bytes) -> int:
    mode = member.external_attr >> 16 if member.create_system in _UNIX_SYSTEMS else 0
    is_dos_folder = member.create_system not in _UNIX_SYSTEMS and member.external_attr & 0x10
    if name.endswith(b"/") or ((stat.S_ISDIR(mode) or is_dos_folder) and not member.file_size):
        return stat.S_IFDIR | (mode & 0o1777 or 0o755)
    return (stat.S_IFLNK if stat.S_ISLNK(mode) else stat.S_IFREG) | (mode & 0o777 or 0o644)


def times_ns(member: ZipInfo, extras: Extras) -> tuple[int, int]:
    """Of access and modification. The header's own time is local, and good only to two seconds."""

    def unix_ns(field: bytes) -> int:
        return int.from_bytes(field, "little", signed=member.date_time[0] < 2038) * 10**9

    ntfs, unix = extras.get(_NTFS_TIMES, b""), extras.get(_UNIX_TIMES, b"")
    if ntfs[4:8] == b"\1\0\x18\0" and len(ntfs) >= 24:
        mtime, atime = ((each - _NTFS_EPOCH) * 100 for each in struct.unpack("<QQ", ntfs[8:24]))
        if abs(mtime) < 1 << 63:
            return atime if abs(atime) < 1 << 63 else mtime, mtime
    if len(unix) >= 5 and unix[0] & 1:
        return unix_ns(unix[5:9] if unix[0] & 2 and unix[8:] else unix[1:5]), unix_ns(unix[1:5])
    for tag in _OLD_UNIX:
        if len(old := extras.get(tag, b"")) >= 8:
            return unix_ns(old[:4]), unix_ns(old[4:8])
    local_ns = int(time.mktime((*member.date_time, 0, 0, -1))) * 10**9
    return local_ns, local_ns


def owner_of(extras: Extras) -> tuple[int, int] | None:
    new = extras.get(_UNIX_OWNER, b"")
    if new[:1] == b"\1" and new[1:] and len(new) > (gid_at := 3 + new[1]):
        uid, gid = new[2 : gid_at - 1], new[gid_at : gid_at + new[gid_at - 1]]
        return int.from_bytes(uid, "little"), int.from_bytes(gid, "little")
    for ids in (extras.get(_SHORT_OWNER, b""), *(extras.get(tag, b"")[8:] for tag in _OLD_UNIX)):
        if len(ids) >= 4:
            return int.from_bytes(ids[:2], "little"), int.from_bytes(ids[2:4], "little")
    return None
