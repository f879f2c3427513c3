"""What a fork's catalog says of its origin, beside the record of the tree that it started from."""

import struct
from typing import NamedTuple

from fusefs.storage import PLAIN
from fusefs.storage.errors import DamageError

ORIGIN_KEY = b"\x0a"
MAX_HINT_BYTES = 2048

_FIELDS = struct.Struct("<x16sQ16sBBH")


class OriginRecord(NamedTuple):
    uuid: bytes  # Of the origin.
    root: int  # Of the tree that the fork rests on, as the origin names it.
    holder_uuid: bytes  # With `holder_kind` and `name`: the origin's record that keeps that tree.
    holder_kind: int
    master_key: bytes  # The origin's, if it is encrypted. The fork then is too.
    name: bytes
    hint: bytes  # Where the origin was. It is shown, and never opened.

    def encode(self) -> bytes:
        sizes = len(self.master_key), len(self.name)
        return _FIELDS.pack(*self[:4], *sizes) + self.master_key + self.name + self.hint

    @classmethod
    def decode(cls, value: bytes) -> "OriginRecord":
        if value.startswith(PLAIN) and len(value) >= _FIELDS.size:
            uuid, root, holder_uuid, kind, key_bytes, name_bytes = _FIELDS.unpack_from(value)
            key, rest = value[_FIELDS.size :][:key_bytes], value[_FIELDS.size + key_bytes :]
            if key_bytes in (0, 32) and len(key) == key_bytes and name_bytes <= len(rest):
                return cls(uuid, root, holder_uuid, kind, key, rest[:name_bytes], rest[name_bytes:])
        raise DamageError("the record of the fork's origin is malformed")
