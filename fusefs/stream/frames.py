"""The stream's outer layer: a header, then frames that are compressed, sealed and checksummed."""

import errno
import os
import struct
from collections.abc import Callable, Iterator

from xxhash import xxh3_64_intdigest

from fusefs.storage import Settings
from fusefs.storage.errors import DamageError, PassphraseError
from fusefs.storage.limits import KEY_BYTES, MAX_LEVEL, SALT_BYTES, SEAL_BYTES, WRAPPED_BYTES
from fusefs.storage.sealing import Cipher, Codec, Domain, KdfCost, unwrap_key, wrap_key
from fusefs.stream.errors import StreamError, cut_short, damaged

MAGIC = b"\x89fusend\n"
VERSION = 1
MAX_FRAME_BYTES = 1 << 20

_ENCRYPTED, _HISTORY, _BASES = 1, 2, 4  # Features. A reader refuses one that it does not know.
_COMPRESS, _DEDUP, _TWICE = 1, 2, 4  # Hints, for a new image. A reader ignores any other.
_LEVEL_SHIFT = 8
_METHODS = (0, 1)  # Stored, and zstd.

_START = struct.Struct("<8sI")  # Every version begins so.
_FIELDS = struct.Struct("<8sIIIIII16s")
_FRAME = struct.Struct("<IIB")
_NUMBER = struct.Struct("<Q")


class FrameWriter:
    """With a passphrase it encrypts, under a key that serves this stream alone."""

    def __init__(
        self,
        write: Callable[[bytes], object],
        settings: Settings,
        passphrase: str | None,
        *,
        is_history: bool = False,
        has_bases: bool = False,
    ) -> None:
        self._write = write
        self._codec = Codec(compress=True, cipher=None)
        self._cipher = None
        self._checksum = self._index = 0
        hints = settings.compress * _COMPRESS + settings.dedup * _DEDUP
        hints += (settings.copies > 1) * _TWICE + (settings.level - 1 << _LEVEL_SHIFT)
        features = is_history * _HISTORY + has_bases * _BASES
        if passphrase is None:
            fields = _FIELDS.pack(MAGIC, VERSION, features, hints, 0, 0, 0, b"")
            self._put(fields + bytes(WRAPPED_BYTES))
            return
        key, salt, kdf = os.urandom(KEY_BYTES), os.urandom(SALT_BYTES), settings.kdf
        cost = kdf.memory_kib, kdf.passes, kdf.lanes
        fields = _FIELDS.pack(MAGIC, VERSION, features | _ENCRYPTED, hints, *cost, salt)
        self._cipher = Cipher(key)
        self._put(fields + wrap_key(key, passphrase, salt, kdf, fields))

    def write(self, data: bytes) -> None:
        for start in range(0, len(data), MAX_FRAME_BYTES):
            raw = data[start : start + MAX_FRAME_BYTES]
            body, method = self._codec.encode(raw, Domain.BLOCK, 0)
            head = _FRAME.pack(len(body) + (SEAL_BYTES if self._cipher else 0), len(raw), method)
            if self._cipher:
                body = self._cipher.seal(body, _NUMBER.pack(self._index) + head)
            self._put(head + body)
            self._index += 1

    def _put(self, data: bytes) -> None:
        self._checksum = xxh3_64_intdigest(data, self._checksum)
        self._write(data + _NUMBER.pack(self._checksum))


class FrameReader:
    """Reads the header at once. `read` may be short only at the end of the stream."""

    def __init__(self, read: Callable[[int], bytes], passphrase: Callable[[], str]) -> None:
        self._read = read
        self._codec = Codec(compress=False, cipher=None)
        self._cipher = None
        self._checksum = 0
        header = self._checked(self._read_start(), _FIELDS.size - _START.size + WRAPPED_BYTES)
        fields, wrapped = header[: _FIELDS.size], header[_FIELDS.size :]
        _, _, features, hints, *cost, salt = _FIELDS.unpack(fields)
        if features & ~(_ENCRYPTED | _HISTORY | _BASES):
            raise _too_new()
        self.encrypted, self.is_history = bool(features & _ENCRYPTED), bool(features & _HISTORY)
        kdf = KdfCost(*cost) if self.encrypted else KdfCost()
        if not kdf.is_reasonable():
            raise damaged("its key's cost is impossible")
        level, copies = min(1 + (hints >> _LEVEL_SHIFT & 0xFF), MAX_LEVEL), 1 + bool(hints & _TWICE)
        self.settings = Settings(bool(hints & _COMPRESS), bool(hints & _DEDUP), kdf, level, copies)
        if self.encrypted:
            secret = passphrase()
            try:
                self._cipher = Cipher(unwrap_key(wrapped, secret, salt, kdf, fields))
            except PassphraseError:
                raise PassphraseError(
                    "wrong passphrase for the stream: it needs the one that the sending image had, "
                    "which --stream-passfile FILE gives"
                ) from None

    def __iter__(self) -> Iterator[bytes]:
        """Each frame's bytes, none empty. Only the records can tell if frames are missing."""
        index = 0
        while first := self._read(1):
            head = first + self._exactly(_FRAME.size - 1)
            body_bytes, raw_bytes, method = _FRAME.unpack(head)
            if method not in _METHODS:
                raise damaged(f"frame {index} has an unknown method")
            if not 0 < raw_bytes <= MAX_FRAME_BYTES or body_bytes > raw_bytes + SEAL_BYTES:
                raise damaged(f"frame {index} has an impossible size")
            body = self._checked(head, body_bytes)[_FRAME.size :]
            try:
                if self._cipher:
                    body = self._cipher.unseal(body, _NUMBER.pack(index) + head)
                raw = self._codec.decode(body, method, raw_bytes, Domain.BLOCK, 0)
            except DamageError as error:
                raise damaged(f"frame {index}: {error.strerror}") from None
            yield bytes(raw)
            index += 1

    def _read_start(self) -> bytes:
        magic = self._read(len(MAGIC))
        if not magic:
            raise StreamError("the stream is empty: check that `fusefs send` succeeded")
        if not MAGIC.startswith(magic):
            raise StreamError("the input is not a fusefs stream: make one with `fusefs send`")
        start = magic + self._exactly(_START.size - len(magic))
        version = _START.unpack(start)[1]
        if version != VERSION:
            raise _too_new() if version else damaged("it has no version")
        return start

    def _checked(self, start: bytes, more_bytes: int) -> bytes:
        data = start + self._exactly(more_bytes)
        self._checksum = xxh3_64_intdigest(data, self._checksum)
        if self._exactly(_NUMBER.size) != _NUMBER.pack(self._checksum):
            raise damaged("a checksum does not match")
        return data

    def _exactly(self, size_bytes: int) -> bytes:
        data = self._read(size_bytes)
        if len(data) < size_bytes:
            raise cut_short()
        return data


def _too_new() -> StreamError:
    return StreamError("the stream needs a newer fusefs: upgrade fusefs here", errno.ENOTSUP)
