"""Pax records, which carry what a tar header has no room for: long names, exact times, xattrs."""

import binascii
import re
from collections.abc import Callable, Iterator, Mapping
from urllib.parse import unquote_to_bytes

from fusefs.fs.records import acl
from fusefs.transfer.acl_text import format_acl, parse_acl
from fusefs.transfer.chunks import ChunkReader, damaged
from fusefs.transfer.tar_header import MAX_EXTENSION_BYTES

Records = dict[bytes, bytes]

SPARSE_MAP = b"GNU.sparse.map"
STAMP = b"FUSEFS.stamp"  # Only in the tar file that carries a folder to a mount's daemon.

# Twice and more what the xattrs of one file can need, when libarchive writes each in two forms.
_MAX_RECORDS = 1 << 17
_MAX_KEY_BYTES = 4096
_BULK_BYTES = 128 << 10  # Too large for an xattr, in base 64 too.
_NS = 10**9
_TIME = re.compile(rb"(-?)(\d{1,20})(?:\.(\d{0,100}))?")
_XATTR, _ENCODED_XATTR = b"SCHILY.xattr.", b"LIBARCHIVE.xattr."
_SELINUX = b"RHT.security.selinux"
_ACL_KEYS = {acl.ACCESS: b"SCHILY.acl.access", acl.DEFAULT: b"SCHILY.acl.default"}


def encode(records: Records) -> bytes:
    lines = []
    for key, value in records.items():
        rest_bytes = len(key) + len(value) + 3
        # The length counts its own digits.
        length = rest_bytes + len(str(rest_bytes + len(str(rest_bytes))))
        lines.append(b"%d %s=%s\n" % (length, key, value))
    return b"".join(lines)


def decode(data: bytes) -> Records:
    records: Records = {}
    sparse_map = bytearray()
    at = 0
    while at < len(data) and data[at]:
        digits = data[at : at + 20].partition(b" ")[0]
        end = at + parse_count(digits)
        key, equals, value = data[at + len(digits) + 1 : end].partition(b"=")
        if end > len(data) or not equals or not value.endswith(b"\n") or len(key) > _MAX_KEY_BYTES:
            raise damaged("a pax record is malformed")
        if key in (b"GNU.sparse.offset", b"GNU.sparse.numbytes"):  # The oldest form repeats these.
            sparse_map += value[:-1] + b","
        else:
            records[key] = value[:-1]
        if len(records) > _MAX_RECORDS:
            raise damaged("an entry has too many pax records")
        at = end
    if data.count(0, at) < len(data) - at:  # Only padding may follow, or records would be lost.
        raise damaged("a pax record is malformed")
    if sparse_map:
        records[SPARSE_MAP] = bytes(sparse_map[:-1])
    return records


def without_bulk(reader: ChunkReader, size_bytes: int) -> bytes:
    """Records too large to hold. A huge xattr is cut to a size that is still too large to keep."""
    data, end = bytearray(), reader.position + size_bytes
    while reader.position < end:
        start = reader.peek(_MAX_KEY_BYTES)
        digits, _, key = start.partition(b"=")[0].partition(b" ")
        length, value_at = parse_count(digits), len(digits) + len(key) + 2
        if not value_at < length <= end - reader.position:
            raise damaged("a pax record is malformed")
        if key.startswith((_XATTR, _ENCODED_XATTR)) and length > value_at + _BULK_BYTES:
            data += encode({key: reader.read(value_at + _BULK_BYTES)[value_at:]})
            reader.skip(length - value_at - _BULK_BYTES)
        else:
            data += reader.read(min(length, MAX_EXTENSION_BYTES + 1))
        if len(data) > MAX_EXTENSION_BYTES:
            raise damaged("an extended header is too large")
    return bytes(data)


def parse_count(text: bytes) -> int:
    if not text.isdigit() or len(text) > 19 or int(text) >> 63:
        raise damaged("a header holds a malformed number")
    return int(text)


def parse_time(text: bytes) -> int:
    match = _TIME.fullmatch(text)
    if match is None:
        raise damaged("a header holds a malformed time")
    sign, seconds, fraction = match.groups(b"")
    return int(sign + seconds + fraction[:9].ljust(9, b"0"))


def format_time(time_ns: int) -> bytes:
    return b"%s%d.%09d" % (b"-" * (time_ns < 0), *divmod(abs(time_ns), _NS))


def xattr_records(xattrs: Mapping[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """An ACL goes as text too, which is where `tar --acls` looks."""
    for name, value in xattrs.items():
        yield _XATTR + name.replace(b"%", b"%25").replace(b"=", b"%3D"), value
        if name in _ACL_KEYS:
            acl.Acl(value)
            yield _ACL_KEYS[name], format_acl(value)


def xattrs_of(records: Records, on_unknown_name: Callable[[bytes], None]) -> dict[bytes, bytes]:
    xattrs, encoded = {}, {}
    for key, value in records.items():
        if key.startswith(_XATTR):
            xattrs[key[len(_XATTR) :].replace(b"%3D", b"=").replace(b"%25", b"%")] = value
        elif key.startswith(_ENCODED_XATTR):
            encoded[unquote_to_bytes(key[len(_ENCODED_XATTR) :])] = _from_base64(value)
    xattrs = encoded or xattrs  # libarchive writes both, and escapes more in each name.
    if label := records.get(_SELINUX):
        xattrs.setdefault(b"security.selinux", label + b"\0")
    for name, key in _ACL_KEYS.items():
        if records.get(key) and name not in xattrs:
            xattrs[name] = parse_acl(records[key], on_unknown_name)
    return xattrs


def _from_base64(text: bytes) -> bytes:
    try:
        return binascii.a2b_base64(text + b"==")
    except binascii.Error:
        raise damaged("an xattr is malformed") from None
