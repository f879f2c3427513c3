"""One decoder for each compression. Each takes one stream from a reader, checks whatever trailer
it has, and expands it in small steps, so that memory does not follow how far it expands.
"""

import errno
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import zstandard

from fusefs.transfer.chunks import CHUNK_BYTES, ChunkReader, CutShortError, damaged

Decoder = Callable[[ChunkReader], Iterator[bytes]]

GZIP_WINDOW = 16 + zlib.MAX_WBITS
_INPUT_BYTES = 256 << 10
# The most that `zstd --long` and xz can ask for. Only as much is touched as has been expanded.
_WINDOW_BYTES = 2 << 30
_ZSTD_RUN_BLOCK = 1
_DEFLATE64_INPUT_BYTES = 1 << 10  # Its library has no output limit, and a byte can become 29 KiB.
_OLD_LZ4_BLOCK_BYTES, _OLD_LZ4_MAX_PACKED_BYTES = 8 << 20, 9 << 20
_LZOP_BLOCK_BYTES = 256 << 10
_LZOP_EXTRA, _LZOP_FILTER, _LZOP_HEADER_CRC = 0x40, 0x800, 0x1000
_LZOP_DATA_SUMS, _LZOP_PACKED_SUMS = ((1, zlib.adler32), (0x100, zlib.crc32)), (2, 0x200)


class NoLibraryError(OSError):
    """Some have no build for every Python, and Python itself can be built without its own."""


def library(name: str, method: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        cure = "use another Python" if name in ("bz2", "lzma") else f"run `pip install {package}`"
        problem = f"{method} needs the module {package}: {cure}, or use a plain tar file"
        raise NoLibraryError(errno.ENOTSUP, problem) from None


def gzip(reader: ChunkReader) -> Iterator[bytes]:
    return _stream(reader, zlib.decompressobj(GZIP_WINDOW), zlib.error)


def deflate(reader: ChunkReader) -> Iterator[bytes]:
    return _stream(reader, zlib.decompressobj(-zlib.MAX_WBITS), zlib.error)


def bzip2(reader: ChunkReader) -> Iterator[bytes]:
    return _stream(reader, library("bz2", "bzip2").BZ2Decompressor(), OSError)


def xz(reader: ChunkReader) -> Iterator[bytes]:
    """It reads the older .lzma too."""
    lzma = library("lzma", "xz")
    return _stream(reader, lzma.LZMADecompressor(memlimit=_WINDOW_BYTES), lzma.LZMAError)


def bare_lzma(reader: ChunkReader, properties: bytes, size: int = -1) -> Iterator[bytes]:
    """LZMA with no header, as in lzip and zip. With no size, it has an end mark."""
    lzma = library("lzma", "LZMA")
    decoder = lzma.LZMADecompressor(lzma.FORMAT_ALONE, _WINDOW_BYTES)
    try:
        decoder.decompress(properties + struct.pack("<q", size))
    except lzma.LZMAError as error:
        raise _undecodable(error) from None
    except MemoryError:
        raise _no_memory() from None
    return _stream(reader, decoder, lzma.LZMAError)


def lzip(reader: ChunkReader) -> Iterator[bytes]:
    start, crc, size = reader.position, 0, 0
    window = struct.pack("<I", 1 << (reader.read(6)[5] & 31))
    for chunk in bare_lzma(reader, b"\x5d" + window):
        crc, size = zlib.crc32(chunk, crc), size + len(chunk)
        yield chunk
    if struct.unpack("<IQQ", reader.read(20)) != (crc, size, reader.position - start):
        raise _undecodable("it fails lzip's checksum")


def lz4(reader: ChunkReader) -> Iterator[bytes]:
    return _stream(reader, library("lz4.frame", "lz4").LZ4FrameDecompressor(), RuntimeError)


def old_lz4(reader: ChunkReader) -> Iterator[bytes]:
    """What `lz4 -l` writes. It ends with the input, or where a magic number stands for a size."""
    block = library("lz4.block", "lz4")
    reader.skip(4)
    while 0 < (size := int.from_bytes(reader.peek(4), "little")) <= _OLD_LZ4_MAX_PACKED_BYTES:
        try:
            yield block.decompress(reader.read(4 + size)[4:], _OLD_LZ4_BLOCK_BYTES)
        except block.LZ4BlockError as error:
            raise _undecodable(error) from None


def lzop(reader: ChunkReader) -> Iterator[bytes]:
    lzo = library("lzallright", "lzop")

    def number() -> int:
        return int.from_bytes(reader.read(4), "big")

    header = reader.read(34)[9:]
    flags = int.from_bytes(header[8:12], "big")
    if flags & (_LZOP_EXTRA | _LZOP_FILTER) or header[:2] < b"\x09\x40":
        raise OSError(errno.ENOTSUP, "it is a rare form of lzop: pipe in what `lzop -dc` makes")
    header += reader.read(header[-1])  # The name.
    if number() != (zlib.crc32 if flags & _LZOP_HEADER_CRC else zlib.adler32)(header):
        raise _undecodable("it fails lzop's checksum")
    while size := number():
        if not (packed_bytes := number()) <= size <= _LZOP_BLOCK_BYTES:
            raise _undecodable("an lzop block is too large")
        sums = [(compute, number()) for flag, compute in _LZOP_DATA_SUMS if flags & flag]
        if packed_bytes == size:
            data = reader.read(size)
        else:
            reader.skip(sum(4 for flag in _LZOP_PACKED_SUMS if flags & flag))
            try:
                data = lzo.LZOCompressor.decompress(reader.read(packed_bytes), size)
            except lzo.LZOError:
                raise _undecodable("an lzop block is malformed") from None
        if len(data) != size or any(compute(data) != stored for compute, stored in sums):
            raise _undecodable("it fails lzop's checksum")
        yield data


def deflate64(reader: ChunkReader) -> Iterator[bytes]:
    decoder = library("inflate64", "Deflate64").Inflater()
    # The library never lets go of what it is given, so it is given the same buffer each time.
    buffer = bytearray(_DEFLATE64_INPUT_BYTES)
    while not decoder.eof and (data := reader.read_some(_DEFLATE64_INPUT_BYTES)):
        buffer[: len(data)] = data
        try:
            yield decoder.inflate(buffer if len(data) == len(buffer) else data)
        except ValueError as error:
            raise _undecodable(error) from None


class _Relay(io.RawIOBase):
    """A file for another thread. It hands over a size to read or bytes to write, and waits."""

    def __init__(self) -> None:
        from queue import SimpleQueue

        self.calls: SimpleQueue[int | bytes | None] = SimpleQueue()
        self.answers: SimpleQueue[bytes] = SimpleQueue()

    def readable(self) -> bool:
        return True

    writable = readable

    def readinto(self, buffer: Any) -> int:
        self.calls.put(len(buffer))
        data = self.answers.get()
        buffer[: len(data)] = data
        return len(data)

    def write(self, data: Any) -> int:
        self.calls.put(bytes(data))
        self.answers.get()
        return len(data)


def lzw(reader: ChunkReader) -> Iterator[bytes]:
    """What `compress` writes. Its library makes one call of the whole, so a thread runs that."""
    from threading import Thread

    decompress = library("ncompress", "compress (.Z)").decompress
    relay, failures = _Relay(), []
    source, sink = io.BufferedReader(relay, 1 << 14), io.BufferedWriter(relay, CHUNK_BYTES)

    def work() -> None:
        try:
            decompress(source, sink)
        except Exception as error:
            failures.append(error)
        sink.flush()
        relay.calls.put(None)

    Thread(target=work, daemon=True).start()
    call: int | bytes | None = 0
    try:
        while (call := relay.calls.get()) is not None:
            if isinstance(call, bytes):
                yield call
            relay.answers.put(reader.read_some(call) if isinstance(call, int) else b"")
    finally:
        while call is not None:  # Given up early: the thread is told that the input has ended.
            relay.answers.put(b"")
            call = relay.calls.get()
    if failures:
        raise _undecodable(failures[0])


def skippable_frame(reader: ChunkReader) -> Iterator[bytes]:
    reader.skip(int.from_bytes(reader.read(8)[4:], "little"))
    return iter(())


def zstd(reader: ChunkReader) -> Iterator[bytes]:
    """Feed it by blocks: this decoder has no output limit, and the other misses a cut-short end."""
    decoder = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES).decompressobj()
    try:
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
    except zstandard.ZstdError as error:
        raise _no_memory() if "Allocation error" in str(error) else _undecodable(error) from None
    if not decoder.eof:
        raise _undecodable("a zstd frame does not end")


def _stream(reader: ChunkReader, decoder: Any, failure: type[Exception]) -> Iterator[bytes]:
    while not decoder.eof:
        # zlib hands back the input that it has not used, where the others keep it.
        is_hungry = getattr(decoder, "needs_input", True)
        data = reader.read_some(_INPUT_BYTES) if is_hungry else b""
        try:
            chunk = decoder.decompress(data, CHUNK_BYTES)
        except MemoryError:
            raise _no_memory() from None
        except failure as error:
            raise _undecodable(error) from None
        if is_hungry and not (data or chunk or decoder.eof):
            raise CutShortError
        unused = decoder.unused_data if decoder.eof else getattr(decoder, "unconsumed_tail", b"")
        reader.put_back(len(unused or b""))
        yield chunk


def _undecodable(cause: object) -> OSError:
    return damaged(f"it does not decompress: {cause}")


def _no_memory() -> OSError:
    return OSError(errno.ENOMEM, "its compression needs more memory: pipe a plain tar file instead")
