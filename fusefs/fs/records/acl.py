"""POSIX ACLs, in the form that Linux gives to xattrs, kept in step with the mode."""

import errno
import struct
from collections.abc import Iterable
from itertools import starmap

from fusefs.fs.records.limits import refuse

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"

_VERSION = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = (1 << bit for bit in range(6))


def entries_of(value: bytes) -> list[tuple[int, ...]]:
    """Each has a tag, permission bits and an id."""
    return list(_ENTRY.iter_unpack(value[len(_VERSION) :]))


def encode(entries: Iterable[tuple[int, ...]]) -> bytes:
    return _VERSION + b"".join(starmap(_ENTRY.pack, entries))


class Acl:
    def __init__(self, value: bytes) -> None:
        if not value.startswith(_VERSION) or (len(value) - len(_VERSION)) % _ENTRY.size:
            raise refuse(errno.EINVAL, "not a POSIX ACL")
        self._entries = entries_of(value)
        tags = [tag for tag, _, _ in self._entries]
        unnamed = [tag for tag in tags if tag not in (_USER, _GROUP)]
        self.is_minimal = tags == [_OWNER, _OWNING_GROUP, _OTHER]  # The mode says it all.
        if not self.is_minimal and (
            unnamed != [_OWNER, _OWNING_GROUP, _MASK, _OTHER] or tags != sorted(tags)
        ):
            raise refuse(errno.EINVAL, "not a valid POSIX ACL")
        # Where in the mode each entry's permissions show.
        self._shifts = {_OWNER: 6, _OWNING_GROUP if self.is_minimal else _MASK: 3, _OTHER: 0}

    @property
    def permissions(self) -> int:
        shifts = self._shifts
        return sum((bits & 7) << shifts[tag] for tag, bits, _ in self._entries if tag in shifts)

    def with_mode(self, mode: int) -> bytes:
        shifts = self._shifts
        return encode(
            (tag, mode >> shifts[tag] & 7 if tag in shifts else bits, who)
            for tag, bits, who in self._entries
        )
