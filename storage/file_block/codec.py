"""How a block's bytes become its stored bytes: compressed if that pays, then encrypted."""

import struct
import threading
from collections.abc import Mapping
from enum import IntEnum
from typing import Final

import zstandard

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block import parts
from fusefs.storage.file_block.cipher import NONCE_BYTES, SALT_BYTES, SEAL_BYTES, Cipher
from fusefs.storage.file_block.entry import CODEC_MASK, LEVEL_MASK, LEVEL_SHIFT, Encoded, Entry
from fusefs.storage.file_block.storing import FAST_LEVEL, MAX_LEVEL
from fusefs.storage.pages.page_io import Buffer

RAW, ZSTD = 0, 1

_SHARED_BYTES: Final = 256 << 10
_SAMPLED_BYTES, _SAMPLE_BYTES = 32 << 10, 512
_FAILURES_BEFORE_SAMPLING, _FULL_TRY_EVERY = 2, 32
_BLOCKS_PER_SUBKEY = 1 << 20

_IDENTITY: Final = struct.Struct("<BQ")


class Domain(IntEnum):
    """With a number, this names a stored thing. Encryption binds the thing to that name."""

    BLOCK = 0
    KEY_TABLE = 1
    EXTENT_MAP = 2
    ANCHOR = 3
    SUPERBLOCK = 4
    JOURNAL = 5


class _Packer:
    """Compresses for one thread. Amid data that does not compress, it tries only a sample."""

    def __init__(self, level: int) -> None:
        self._compress = zstandard.ZstdCompressor(level=level).compress
        self.shared_bytes = _SHARED_BYTES // level  # So much is worth a second thread.
        self.failure_count = 0

    def pack(self, data: Buffer) -> tuple[Buffer, int]:
        size_bytes = len(data)
        if size_bytes < _SAMPLED_BYTES:
            return self._try(data)
        if self.failure_count % _FULL_TRY_EVERY >= _FAILURES_BEFORE_SAMPLING:
            view, middle = memoryview(data), size_bytes // 2
            ends = view[:_SAMPLE_BYTES], view[-_SAMPLE_BYTES:]
            if self._try(b"".join((*ends, view[middle : middle + _SAMPLE_BYTES])))[1] == RAW:
                self.failure_count += 1
                return data, RAW
        packed = self._try(data)
        self.failure_count = self.failure_count + 1 if packed[1] == RAW else 0
        return packed

    def _try(self, data: Buffer) -> tuple[Buffer, int]:
        packed = self._compress(data)
        if len(packed) < len(data) - (len(data) >> 5):
            # The compressor's result still owns a buffer of the input's size.
            return bytes(memoryview(packed)), ZSTD
        return data, RAW


def _pack_all(packers: list[_Packer], raw: list[Buffer]) -> list[tuple[Buffer, int]]:
    """zstd releases the GIL. The result is the same with a thread or without."""
    own = packers[0]
    if sum(map(len, raw)) < own.shared_bytes or own.failure_count >= _FAILURES_BEFORE_SAMPLING:
        return list(map(own.pack, raw))
    packed: list[tuple[Buffer, int]] = [(data, RAW) for data in raw]

    def pack_every_other(first: int) -> None:
        packed[first::2] = map(packers[first].pack, raw[first::2])

    helper = threading.Thread(target=pack_every_other, args=(1,), name="fusefs compress")
    try:
        helper.start()
    except RuntimeError:  # Python is exiting, or may start no more threads.
        helper.run()
    try:
        pack_every_other(0)
    finally:
        if helper.ident:
            helper.join()
    return packed


class Codec:
    def __init__(self, compress: bool, cipher: Cipher | None) -> None:
        self.compress = compress  # For `encode`.
        self.cipher = cipher
        self.overhead_bytes = SEAL_BYTES if cipher else 0
        self._packers: dict[int, list[_Packer]] = {}
        self._decompress = zstandard.ZstdDecompressor().decompress

    def encode(self, data: Buffer, domain: Domain, number: int) -> tuple[Buffer, int]:
        """Return the stored bytes and the compression method."""
        data, method = self._packers_at(FAST_LEVEL)[0].pack(data) if self.compress else (data, RAW)
        return self.seal(data, domain, number), method

    def encode_blocks(
        self, blocks: Mapping[int, Buffer], level: int, *, is_metadata: bool
    ) -> list[tuple[Buffer, int]]:
        """The same for many, by number. A thread compresses half of a large lot."""
        raw = list(blocks.values())
        packed = _pack_all(self._packers_at(level), raw) if level else [(data, RAW) for data in raw]
        if not self.cipher:
            return packed
        return [
            (self._seal_block(self.cipher, data, number, is_metadata), method)
            for number, (data, method) in zip(blocks, packed, strict=True)
        ]

    def encode_again(
        self, data: Buffer, number: int, method: int, ruins: list[Buffer]
    ) -> list[Buffer]:
        """What the stored bytes of a block may have been. Keep one only if its checksum is right.

        A nonce that was drawn at random may have survived in the `ruins` of a copy.
        """
        if parts.is_in_parts(method):
            return [parts.encode(data, number, method)]
        if method & CODEC_MASK == ZSTD:
            level = min((method & LEVEL_MASK) >> LEVEL_SHIFT or FAST_LEVEL, MAX_LEVEL)
            data = zstandard.ZstdCompressor(level=level).compress(data)
        if not self.cipher:
            return [data]
        forms: list[Buffer] = [self._seal_block(self.cipher, data, number, False)]
        for copy in ruins:
            start = bytes(copy[: SALT_BYTES + NONCE_BYTES]).ljust(SALT_BYTES + NONCE_BYTES, b"\0")
            forms.append(self.cipher.seal_with(start, data, _IDENTITY.pack(Domain.BLOCK, number)))
        return forms

    def _seal_block(self, cipher: Cipher, data: Buffer, number: int, is_metadata: bool) -> bytes:
        identity = _IDENTITY.pack(Domain.BLOCK, number)
        if is_metadata:
            return cipher.seal(data, identity)
        return cipher.seal_repeatably(data, identity, number // _BLOCKS_PER_SUBKEY)

    def _packers_at(self, level: int) -> list[_Packer]:
        if level not in self._packers:
            self._packers[level] = [_Packer(level), _Packer(level)]
        return self._packers[level]

    def decode(
        self, stored: Buffer, method: int, raw_bytes: int, domain: Domain, number: int
    ) -> Buffer:
        data = self.unseal(stored, domain, number)
        if parts.is_in_parts(method):
            return b"".join(parts.split(data, raw_bytes))
        if method & CODEC_MASK == ZSTD:
            try:
                # The frame's own claim sizes the allocation, so it must match ours.
                if zstandard.frame_content_size(data) == raw_bytes:
                    return self._decompress(data)
            except zstandard.ZstdError:
                raise DamageError("it does not decompress") from None
        elif method & CODEC_MASK == RAW and len(data) == raw_bytes:
            return data
        raise DamageError("its size or codec is not the recorded one")

    def decoded_bytes(self, stored: Buffer, block: Entry | Encoded, page_id: int) -> int:
        """The size of a block's data, or 0 if these stored bytes do not decode."""
        try:
            return len(self.decode(stored, block.method, block.raw_bytes, Domain.BLOCK, page_id))
        except DamageError:
            return 0

    def seal(self, data: Buffer, domain: Domain, number: int) -> Buffer:
        return self.cipher.seal(data, _IDENTITY.pack(domain, number)) if self.cipher else data

    def unseal(self, data: Buffer, domain: Domain, number: int) -> Buffer:
        return self.cipher.unseal(data, _IDENTITY.pack(domain, number)) if self.cipher else data
