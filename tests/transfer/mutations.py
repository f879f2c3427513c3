"""Sound tar files and pax records, and seeded ways to spoil them."""

import bz2
import functools
import gzip
import lzma
import os
import tarfile

import zstandard

from fusefs.fs.tree.entry import Entry
from fusefs.transfer import pax, tar_header
from fusefs.transfer.tar_header import BLOCK_BYTES, padding_bytes, with_checksum
from fusefs.transfer.tar_writer import write_tar
from tests.transfer.trees import ACL, folder, hard_link, member, symlink, tar_of

EDGES = [0, 1, 511, 512, 513, 4096, 1 << 20, 1 << 31, (1 << 32) - 1, 1 << 32, (1 << 63) - 1]
EDGES += [1 << 63, 1 << 87, -1, -(1 << 63)]
WORDS = [b"", b".", b"..", b"/", b"a/", b"d/f", b"s/x", b"\0", b"\n", b"\xff", b"%", b"=", b","]
WORDS += [b"n" * 256, b"9" * 5000, b"-", b"1e9", b"\x1b[2J", b"u:4294967295:r", b"m::rwx"]
RECORDS = {
    b"path": b"d/renamed",
    b"linkpath": b"d/f",
    b"size": b"700",
    b"uid": b"70000",
    b"gid": b"7",
    b"mtime": b"1600000000.25",
    b"atime": b"-1.5",
    b"SCHILY.devmajor": b"8",
    b"SCHILY.devminor": b"300",
    b"SCHILY.xattr.user.a%3D": b"\0\xff",
    b"SCHILY.xattr.system.posix_acl_access": ACL,
    b"SCHILY.xattr.system.posix_acl_default": ACL,
    b"LIBARCHIVE.xattr.user.%20b": b"dmFsdWU",
    b"SCHILY.acl.access": b"user::rw-,group::r--,other::---,user:someone:rw-:12,mask::r--",
    b"SCHILY.acl.default": b"u::rwx\ng::r-x\ng:7:r-x #effective:r--\nm::r--\no::---\n",
    b"RHT.security.selinux": b"system_u:object_r:bin_t:s0",
    b"GNU.sparse.major": b"1",
    b"GNU.sparse.name": b"holes",
    b"GNU.sparse.realsize": b"9000",
    b"GNU.sparse.size": b"9000",
    b"GNU.sparse.map": b"0,512,4096,188",
    b"GNU.sparse.offset": b"512",
    b"GNU.sparse.numbytes": b"700",
}
# Where each field of a header starts, and its width. The last three are of GNU's sparse files.
NUMBERS = [(100, 8), (108, 8), (116, 8), (124, 12), (136, 12), (329, 8), (337, 8)]
NUMBERS += [(386, 12), (398, 12), (483, 12)]
NAMES = [(0, 100), (157, 100), (345, 155)]
COMPRESSORS = [
    functools.partial(gzip.compress, mtime=0),
    functools.partial(lzma.compress, preset=0),
    functools.partial(bz2.compress, compresslevel=1),
    zstandard.ZstdCompressor(write_checksum=True).compress,
]


@functools.cache
def samples():
    members = [
        folder("d"),
        member("d/f", b"data" * 175),
        member("d/" + "l" * 90 + "/" + "m" * 60, b"long"),
        symlink("s", "d"),
        hard_link("h", "d/f"),
        member("tty", type=tarfile.CHRTYPE, devmajor=5),
        member("kept", b"replaced"),
    ]
    formats = (tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)
    found = [tar_of(*members, format=form, pax_headers={"uid": "5"}) for form in formats]
    xattrs = {b"system.posix_acl_access": ACL}
    ranges = [(512, 16), (4096, 600)]
    sparse = Entry(b"holes", 0o100644, 0, 0, 1, 2, xattrs, 9000, ranges, lambda _, n: b"x" * n)
    old = bytearray(tar_of(member("old", b"x" * 512, type=b"S"), format=tarfile.GNU_FORMAT))
    old[386:410], old[483:495] = b"%011o\0%011o\0" % (1024, 512), b"%011o\0" % 9000
    old[:BLOCK_BYTES] = with_checksum(bytes(old[:BLOCK_BYTES]))
    found += [b"".join(write_tar([sparse])), bytes(old)]
    return [data[: len(data.rstrip(b"\0")) // 512 * 512 + 1536] for data in found]


def spoiled_bytes(rng, data):
    at, size_bytes = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 2, 8])
    new = rng.choice(
        [rng.randbytes(size_bytes), rng.choice(WORDS), b"%d" % rng.choice(EDGES), data[at:][:20]]
    )
    return data[:at] + new + data[at + size_bytes :]


def spoiled_tar(rng):
    data = rng.choice(samples())
    blocks = [data[at : at + BLOCK_BYTES] for at in range(0, len(data), BLOCK_BYTES)]
    for _ in range(rng.randint(1, 3)):
        at, choice = rng.randrange(len(blocks)), rng.random()
        headers = [index for index, block in enumerate(blocks) if tar_header.is_header(block)]
        if choice < 0.6 and headers:
            at = rng.choice(headers)
            blocks[at] = _spoiled_header(rng, blocks[at])
        elif choice < 0.8:
            text = spoiled_bytes(rng, blocks[at].rstrip(b"\0"))
            blocks[at] = text[:BLOCK_BYTES].ljust(BLOCK_BYTES, b"\0")
        else:
            blocks[at : at + 1] = rng.choices(blocks, k=rng.randrange(3))
    data = b"".join(blocks)
    if rng.random() < 0.15:
        data = rng.choice(COMPRESSORS)(data)
        data = spoiled_bytes(rng, data) if rng.random() < 0.7 else data
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.05 else data


def _spoiled_header(rng, block):
    """Its checksum is mended, so that the parser behind it is reached."""
    choice = rng.random()
    if choice < 0.5:
        (at, width), number = rng.choice(NUMBERS), rng.choice(EDGES)
        binary = (number % 256**width | 0x80 << 8 * width - 8).to_bytes(width, "big")
        new = rng.choice([b"%o" % number, binary, rng.choice(WORDS)])
    elif choice < 0.7:
        (at, width), new = rng.choice(NAMES), b"".join(rng.choices(WORDS, k=2))
    elif choice < 0.9:
        at, width, new = 156, 1, bytes([rng.choice(b"\x0001234567xXgLKSDVM")])
    else:
        at, width, new = rng.randrange(BLOCK_BYTES), 1, rng.randbytes(1)
    return with_checksum(block[:at] + new[:width].ljust(width, b"\0") + block[at + width :])


def spoiled_pax(rng):
    """A tar file with sound headers, whose last entry has spoiled records."""
    records = {}
    for key in rng.sample(list(RECORDS), rng.randint(1, 4)):
        value = RECORDS[key]
        if rng.random() < 0.5:
            edge = b"%d" % rng.choice(EDGES)
            value = rng.choice([spoiled_bytes(rng, value), edge, rng.choice(WORDS)])
        records[spoiled_bytes(rng, key) if rng.random() < 0.1 else key] = value
    data = pax.encode(records)
    data = spoiled_bytes(rng, data) if rng.random() < 0.2 else data
    last = rng.choice(
        [
            member("kept", b"2\n0\n100\n4096\n88\n".ljust(700, b"\0")),
            folder("d"),
            symlink("s", "d"),
            hard_link("h", "d/f"),
            member("tty", type=tarfile.CHRTYPE),
        ]
    )
    return tar_with_records(data, last, flag=rng.choice([b"x", b"x", b"x", b"g"]))


def tar_with_records(data, last, flag=b"x"):
    members = [member("d/f", b"first"), member("records", data, type=flag), last]
    parts = (info.tobuf() + body + bytes(padding_bytes(len(body))) for info, body in members)
    return b"".join(parts) + bytes(2 * BLOCK_BYTES)


def seeds(count):
    """FUZZ_SEEDS=N replays one seed, and FUZZ_SEEDS=A:B runs a range."""
    first, _, end = os.environ.get("FUZZ_SEEDS", f"0:{count}").partition(":")
    return range(int(first), int(end or int(first) + 1))
