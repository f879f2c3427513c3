"""The compression around a tar file."""

import re
import zlib
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import zstandard

from fusefs.transfer import decoders, tar_header
from fusefs.transfer.chunks import CHUNK_BYTES, ChunkReader, TrailingBytesError, joined_up

_MAGIC_NUMBERS = {
    rb"\x1f\x8b": decoders.gzip,
    rb"\x1f\x9d": decoders.lzw,
    rb"BZh": decoders.bzip2,
    rb"\xfd7zXZ\0": decoders.xz,
    # An .lzma file has none. These are its usual settings, and a size that is unknown or sane.
    rb"[\x01-\xe0]\0.{3}\xff{8}\0|\x5d\0\0.{7}\0{4}": decoders.xz,
    rb"LZIP\x01": decoders.lzip,
    rb"\x89LZO\0\r\n\x1a\n": decoders.lzop,
    rb"\x04\x22\x4d\x18": decoders.lz4,
    rb"\x02\x21\x4c\x18": decoders.old_lz4,
    rb"\x28\xb5\x2f\xfd": decoders.zstd,
    rb"[\x50-\x5f]\x2a\x4d\x18": decoders.skippable_frame,
}
_MAGIC_BYTES = 16


def compress(chunks: Iterable[bytes], method: str | None) -> Iterator[bytes]:
    if method is None:
        yield from chunks
        return
    compressor = _compressor(method)
    yield from map(compressor.compress, chunks)
    yield compressor.flush()


def _compressor(method: str) -> Any:
    if method == "gzip":
        return zlib.compressobj(wbits=decoders.GZIP_WINDOW)
    if method == "zstd":
        return zstandard.ZstdCompressor(write_checksum=True).compressobj()
    if method == "xz":
        return decoders.library("lzma", method).LZMACompressor()
    return decoders.library("bz2", method).BZ2Compressor()


def decoder_of(start: bytes) -> decoders.Decoder | None:
    found = (each for magic, each in _MAGIC_NUMBERS.items() if re.match(magic, start, re.DOTALL))
    return next(found, None)


def decompress(chunks: Iterable[bytes], *, ahead: bool) -> Generator[bytes, None, None]:
    """Tell the method from the first bytes. With `ahead`, a thread works one chunk in advance."""
    reader = ChunkReader(chunks)
    start = reader.peek(tar_header.BLOCK_BYTES)
    # A plain tar file starts with a name, which may look like any magic number.
    if tar_header.is_header(start) or not decoder_of(start):
        yield from reader.rest()
        return
    expanded = streams(reader)
    yield from _one_ahead(joined_up(expanded, CHUNK_BYTES)) if ahead else expanded
    if rest := reader.peek(tar_header.MAX_TRAILING_BYTES + 1):
        raise TrailingBytesError(rest)


def streams(reader: ChunkReader) -> Iterator[bytes]:
    """Compressed streams one after another, perhaps with zeros after each."""
    while reader.skip_zeros() and (decode := decoder_of(reader.peek(_MAGIC_BYTES))):
        yield from decode(reader)


def _one_ahead(chunks: Iterator[bytes]) -> Iterator[bytes]:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, b"")
        while chunk := coming.result():
            coming = pool.submit(next, chunks, b"")
            yield chunk
