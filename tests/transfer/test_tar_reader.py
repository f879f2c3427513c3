"""A tar file that is cut short, damaged or lying is noticed, at a bounded cost."""

import bz2
import gzip
import lzma
import random
import struct
import tarfile
import tracemalloc
import zlib
from contextlib import suppress
from itertools import chain, repeat

import pytest
import zstandard

from fusefs.fs.tree.entry import Entry
from fusefs.transfer import decoders, tar_header
from fusefs.transfer.chunks import ArchiveError, ChunkReader
from fusefs.transfer.compression import decompress
from fusefs.transfer.exclusions import Exclusions
from fusefs.transfer.tar_reader import read_tar
from fusefs.transfer.tar_writer import write_tar
from tests.transfer.trees import member, tar_of


def lzip(data):
    body = b"LZIP\1\x12" + lzma.compress(data, lzma.FORMAT_ALONE, preset=0)[13:]
    return body + struct.pack("<IQQ", zlib.crc32(data), len(data), len(body) + 20)


COMPRESSORS = {
    "lzip": lzip,
    "gzip": gzip.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": bz2.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
}
FILES = {b"a": random.Random(0).randbytes(700), b"b" * 120: b"text" * 200}
SAMPLE = tar_of(*(member(name.decode(), data) for name, data in FILES.items()))


def files_in(data, chunk_bytes=1 << 20, ahead=False):
    chunks = (data[at : at + chunk_bytes] for at in range(0, len(data), chunk_bytes))
    return {
        entry.path: b"".join(piece for _, piece in entry.pieces())
        for entry in read_tar(decompress(chunks, ahead=ahead))
    }


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_plain_file_cut_anywhere_before_its_end_mark_is_refused():
    end = len(SAMPLE.rstrip(b"\0")) // 512 * 512 + 512
    for size in range(0, end + 1, 64):
        with pytest.raises(ArchiveError):
            files_in(SAMPLE[:size])
    assert files_in(SAMPLE[: end + 512]) == FILES


@pytest.mark.parametrize("method", COMPRESSORS)
def test_compression_cut_anywhere_or_with_a_bad_trailer_is_refused(method):
    data = COMPRESSORS[method](SAMPLE)
    flipped = data[:-3] + bytes([data[-3] ^ 1]) + data[-2:]
    sizes = chain(range(0, len(data), 37), range(len(data) - 20, len(data)))
    for index, bad in enumerate(
        [flipped, data + b"junk" * 20_000, *(data[:size] for size in sizes)]
    ):
        with pytest.raises(ArchiveError):
            files_in(bad, ahead=index < 4)


@pytest.mark.parametrize("chunk_bytes", [1, 7, 1 << 20])
@pytest.mark.parametrize("method", COMPRESSORS)
def test_joined_streams_arrive_in_chunks_of_any_size(method, chunk_bytes):
    between = b"\x50\x2a\x4d\x18\2\0\0\0ab" if method == "zstd" else bytes(8)
    data = between.join(map(COMPRESSORS[method], (SAMPLE[:900], SAMPLE[900:])))
    assert files_in(data, chunk_bytes, ahead=True) == FILES


def test_a_zeroed_header_is_not_taken_for_the_end():
    with pytest.raises(ArchiveError, match="after its end"):
        files_in(SAMPLE[:1536] + bytes(1024) + SAMPLE[2560:])


def test_a_name_like_a_magic_number_is_only_a_name():
    assert files_in(tar_of(member("BZh91AY", b"x"))) == {b"BZh91AY": b"x"}


@pytest.mark.parametrize("flag", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_a_size_that_lies_costs_no_memory(flag):
    header = member("name", type=flag, size=1 << 60)[0].tobuf(tarfile.GNU_FORMAT)

    def read():
        with pytest.raises(ArchiveError):
            files_in(header + SAMPLE)

    assert peak_bytes(read) < 1 << 20


@pytest.mark.parametrize("method", ["gzip", "xz", "zstd"])
def test_memory_does_not_follow_how_far_the_input_expands(method):
    data = COMPRESSORS[method](bytes(32 << 20))
    assert peak_bytes(lambda: files_in(data, ahead=True)) < 12 << 20


def test_memory_does_not_follow_the_number_of_entries():
    chunks = chain(repeat(member("name")[0].tobuf(), 5000), [bytes(1024)])
    assert peak_bytes(lambda: all(read_tar(chunks))) < 100_000


def test_memory_does_not_follow_the_square_of_an_excluded_paths_depth():
    exclusions = Exclusions([b"/top/"])
    assert peak_bytes(lambda: exclusions.leaves_out(b"d/" * 3000 + b"f", False)) < 500_000
    paths = (b"top/a/b", b"top/c", b"topmost/a", b"d/top/a", b"top/a")
    assert [exclusions.leaves_out(path, False) for path in paths] == [1, 1, 0, 0, 1]


def test_deflate64_keeps_none_of_its_input():
    encoder = pytest.importorskip("inflate64").Deflater()
    data = random.Random(0).randbytes(1 << 20)
    reader = ChunkReader([encoder.deflate(data) + encoder.flush()])
    assert peak_bytes(lambda: sum(map(len, decoders.deflate64(reader)))) < 1 << 19


def sparse_tar(ranges, size):
    def read(offset, length):
        return b"".join(b"%15d\n" % at for at in range(offset, offset + length, 16))

    entry = Entry(b"sparse", 0o100644, 0, 0, 1, 2, {b"user.a": b"b"}, size, ranges, read)
    return b"".join(write_tar([entry])), read


def test_too_many_holes_are_joined_until_they_can_be_read_back(monkeypatch):
    monkeypatch.setattr(tar_header, "MAX_RANGES", 4)
    ranges = [(index * index * 1024 + 16, 32) for index in range(12)]
    data, read = sparse_tar(ranges, 1 << 20)
    pieces = [piece for entry in read_tar([data]) for piece in entry.pieces()]
    assert 1 < len(pieces) <= 4
    assert all(piece == read(at, len(piece)) for at, piece in pieces)
    for offset, length in ranges:
        assert any(at <= offset <= at + len(piece) - length for at, piece in pieces)


def test_changed_bytes_give_entries_or_a_clear_error():
    """Checksums are mended after each change, so that the parser behind them is reached."""
    acl = {"SCHILY.acl.access": "user::rw-,user:7:r--,group::r--,mask::r--,other::---"}
    samples = [SAMPLE, sparse_tar([(512, 16)], 9000)[0], tar_of(member("a", pax_headers=acl))]
    rng, accepted = random.Random(0), 0
    for _ in range(3000):
        sample = rng.choice(samples)
        data = bytearray(sample)
        used = [at for at in rng.choices(range(2048), k=30) if data[at]] or [156]
        for at in used[:2]:
            data[at] = rng.choice(b"\0\n -.,=:0179xLKSgD\x80\xff")
            block = slice(at - at % 512, at - at % 512 + 512)
            if tar_header.is_header(sample[block]):
                data[block] = tar_header.with_checksum(bytes(data[block]))
        with suppress(ArchiveError):
            accepted += bool(files_in(bytes(data)))
    assert 0 < accepted < 3000
