"""The compression around a tar file. Reading checks each trailer, and expands in small steps."""

import errno
import zlib
from collections.abc import Generator, Iterable, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import zstandard

from fusefs.transfer import tar_header
from fusefs.transfer.chunks import CHUNK_BYTES, ChunkReader, cut_short, damaged, gathered

_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_INPUT_BYTES = 256 << 10
# The most that `zstd --long` and xz can ask for. Only as much is touched as has been expanded.
_WINDOW_BYTES = 2 << 30
_ZSTD_RUN_BLOCK = 1


def compress(chunks: Iterable[bytes], method: str | None) -> Iterator[bytes]:
    if method is None:
        yield from chunks
        return
    compressor = _compressor(method)
    yield from map(compressor.compress, chunks)
    yield compressor.flush()


def decompress(chunks: Iterable[bytes], *, ahead: bool) -> Generator[bytes, None, None]:
    """Tell the method from the first bytes. With `ahead`, a thread works one chunk in advance."""
    reader = ChunkReader(chunks)
    start = reader.peek(tar_header.BLOCK_BYTES)
    # A plain tar file starts with a name, which may look like any magic number.
    expanded = None if tar_header.is_header(start) else _expand(reader, start)
    if expanded is None:
        yield from reader.rest()
    elif not ahead:
        yield from expanded
    else:
        yield from _one_ahead(gathered(expanded, CHUNK_BYTES))


def _one_ahead(chunks: Iterator[bytes]) -> Iterator[bytes]:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, b"")
        while chunk := coming.result():
            coming = pool.submit(next, chunks, b"")
            yield chunk


def _compressor(method: str) -> Any:
    if method == "gzip":
        return zlib.compressobj(wbits=_GZIP_WINDOW)
    if method == "zstd":
        return zstandard.ZstdCompressor(write_checksum=True).compressobj()
    return _module("lzma").LZMACompressor() if method == "xz" else _module("bz2").BZ2Compressor()


def _module(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise OSError(
            errno.ENOTSUP, f"this Python was built without {name}: pipe a plain tar file instead"
        ) from None


def _expand(reader: ChunkReader, start: bytes) -> Iterator[bytes] | None:
    if start.startswith(b"\x1f\x8b"):
        return _members(reader, lambda: zlib.decompressobj(_GZIP_WINDOW), zlib.error)
    if start.startswith(b"\xfd7zXZ\0"):
        lzma = _module("lzma")
        return _members(
            reader, lambda: lzma.LZMADecompressor(memlimit=_WINDOW_BYTES), lzma.LZMAError
        )
    if start.startswith(b"BZh"):
        return _members(reader, _module("bz2").BZ2Decompressor, OSError)
    if start.startswith(zstandard.FRAME_HEADER) or _is_skippable_frame(start):
        return _zstd_frames(reader)
    return None


def _members(reader: ChunkReader, start: Any, failure: type[Exception]) -> Iterator[bytes]:
    """Streams of gzip, xz or bzip2, one after another, perhaps with zeros after each."""
    while reader.skip_zeros():
        yield from _member(reader, start(), failure)


def _member(reader: ChunkReader, decoder: Any, failure: type[Exception]) -> Iterator[bytes]:
    while not decoder.eof:
        # zlib hands back the input that it has not used, where the others keep it.
        is_hungry = getattr(decoder, "needs_input", True)
        data = reader.read_some(_INPUT_BYTES) if is_hungry else b""
        try:
            chunk = decoder.decompress(data, CHUNK_BYTES)
        except MemoryError:
            raise _no_memory() from None
        except failure as error:
            raise damaged(f"it does not decompress: {error}") from None
        if is_hungry and not (data or chunk or decoder.eof):
            raise cut_short()
        unused = decoder.unused_data if decoder.eof else getattr(decoder, "unconsumed_tail", b"")
        reader.put_back(len(unused))
        yield chunk


def _no_memory() -> OSError:
    return OSError(errno.ENOMEM, "its compression needs more memory: pipe a plain tar file instead")


def _is_skippable_frame(start: bytes) -> bool:
    return start[1:4] == b"\x2a\x4d\x18" and start[0] >> 4 == 5


def _zstd_frames(reader: ChunkReader) -> Iterator[bytes]:
    decompressor = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES)
    while start := reader.peek(4):
        if _is_skippable_frame(start):
            reader.skip(int.from_bytes(reader.read(8)[4:], "little"))
            continue
        try:
            yield from _zstd_frame(reader, decompressor.decompressobj())
        except zstandard.ZstdError as error:
            if "Allocation error" in str(error):
                raise _no_memory() from None
            raise damaged(f"it does not decompress: {error}") from None


def _zstd_frame(reader: ChunkReader, decoder: Any) -> Iterator[bytes]:
    """Feed it by blocks: this decoder has no output limit, and the other misses a cut-short end."""
    header = reader.read(5)
    decoder.decompress(header + reader.read(zstandard.frame_header_size(header) - len(header)))
    is_last = False
    while not is_last:
        header = reader.read(3)
        fields = int.from_bytes(header, "little")
        is_last = bool(fields & 1)
        size_bytes = 1 if fields >> 1 & 3 == _ZSTD_RUN_BLOCK else fields >> 3
        yield decoder.decompress(header + reader.read(size_bytes))
    if not decoder.eof:
        yield decoder.decompress(reader.read(4))  # The checksum.
    if not decoder.eof:
        raise damaged("a zstd frame does not end")
