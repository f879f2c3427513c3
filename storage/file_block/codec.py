"""How a block's bytes become its stored bytes: compressed if that pays, then encrypted."""

import struct
from enum import IntEnum

import zstandard

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.cipher import SEAL_BYTES, Cipher
from fusefs.storage.pages.page_io import Buffer

RAW, ZSTD = 0, 1

_IDENTITY = struct.Struct("<BQ")


class Domain(IntEnum):
    """With a number, this names a stored thing. Encryption binds the thing to that name."""

    BLOCK = 0
    KEY_TABLE = 1
    EXTENT_MAP = 2
    ANCHOR = 3
    SUPERBLOCK = 4
    JOURNAL = 5


class Codec:
    def __init__(self, compress: bool, cipher: Cipher | None) -> None:
        self.cipher = cipher
        self.overhead_bytes = SEAL_BYTES if cipher else 0
        self._compress = zstandard.ZstdCompressor(level=1).compress if compress else None
        self._decompress = zstandard.ZstdDecompressor().decompress

    def encode(self, data: Buffer, domain: Domain, number: int) -> tuple[Buffer, int]:
        """Return the stored bytes and the compression method."""
        method = RAW
        if self._compress:
            packed = self._compress(data)
            if len(packed) < len(data) - (len(data) >> 5):
                # The compressor's result still owns a buffer of the input's size.
                data, method = bytes(memoryview(packed)), ZSTD
        return self.seal(data, domain, number), method

    def decode(
        self, stored: Buffer, method: int, raw_bytes: int, domain: Domain, number: int
    ) -> Buffer:
        data = self.unseal(stored, domain, number)
        if parts.is_in_parts(method):
            return b"".join(parts.split(data, raw_bytes))
        if method == ZSTD:
            try:
                # The frame's own claim sizes the allocation, so it must match ours.
                if zstandard.frame_content_size(data) == raw_bytes:
                    return self._decompress(data)
            except zstandard.ZstdError:
                raise DamageError("it does not decompress") from None
        elif method == RAW and len(data) == raw_bytes:
            return data
        raise DamageError("its size or codec is not the recorded one")

    def seal(self, data: Buffer, domain: Domain, number: int) -> Buffer:
        return self.cipher.seal(data, _IDENTITY.pack(domain, number)) if self.cipher else data

    def unseal(self, data: Buffer, domain: Domain, number: int) -> Buffer:
        return self.cipher.unseal(data, _IDENTITY.pack(domain, number)) if self.cipher else data
