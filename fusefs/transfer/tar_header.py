"""The 512-byte header that every kind of tar file shares."""

import stat
import struct
import zlib

from fusefs.transfer.chunks import damaged

BLOCK_BYTES = 512
NAME_BYTES = 100
USTAR = b"ustar\x0000"

# Name, mode, uid, gid, size, mtime, checksum, type, link, magic, major, minor and prefix.
# Owners travel as numbers, so their names are skipped.
FIELDS = struct.Struct("100s8s8s8s12s12s8sc100s8s64x8s8s155s12x")

HARD_LINK, PAX = b"1", b"x"
FLAG_OF_TYPE = {
    stat.S_IFREG: b"0",
    stat.S_IFLNK: b"2",
    stat.S_IFCHR: b"3",
    stat.S_IFBLK: b"4",
    stat.S_IFDIR: b"5",
    stat.S_IFIFO: b"6",
}

# Limits that keep a reader's memory bounded, whatever a header claims.
MAX_EXTENSION_BYTES = 32 << 20
MAX_PATH_BYTES = 1 << 20
MAX_RANGES = 1 << 20
MAX_TRAILING_BYTES = 64 << 10  # Enough for a signature, or what an old tar left in its last record.

_CHECKSUM = slice(148, 156)


def padding_bytes(size_bytes: int) -> int:
    return -size_bytes % BLOCK_BYTES


def parse_number(field: bytes) -> int:
    """Octal, or GNU's base 256."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:], "big")
    if field[0] == 0xFF:
        return int.from_bytes(field, "big", signed=True)
    try:
        return int(field.partition(b"\0")[0].strip() or b"0", 8)
    except ValueError:
        raise damaged("a header holds a malformed number") from None


def is_header(block: bytes) -> bool:
    if len(block) != BLOCK_BYTES:
        return False
    try:
        stored = parse_number(block[_CHECKSUM])
    except OSError:
        return False
    expected = _checksum(block)
    # Some old programs summed signed bytes.
    return stored == expected or stored == expected - 256 * sum(byte >> 7 for byte in block)


def with_checksum(block: bytes) -> bytes:
    return block[: _CHECKSUM.start] + b"%06o\0 " % _checksum(block) + block[_CHECKSUM.stop :]


def _checksum(block: bytes) -> int:
    """The sum of the bytes, with spaces for the sum's own.

    Adler-32's low half is one more than the sum of up to 256 bytes, and much faster than `sum`.
    """
    total = (zlib.adler32(block[:256]) & 0xFFFF) + (zlib.adler32(block[256:]) & 0xFFFF) - 2
    return total - sum(block[_CHECKSUM]) + 8 * ord(" ")
