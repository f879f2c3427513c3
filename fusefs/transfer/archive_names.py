"""Which files are archives, and which compression a name asks for."""

import errno
import os
import re

from fusefs.transfer.chunks import CHUNK_BYTES, ArchiveError, ChunkReader
from fusefs.transfer.compression import decompress
from fusefs.transfer.decoders import NoLibraryError
from fusefs.transfer.tar_header import BLOCK_BYTES, USTAR, is_header

_METHODS = {
    ".tar": None,
    **dict.fromkeys((".tar.gz", ".tgz"), "gzip"),
    **dict.fromkeys((".tar.xz", ".txz"), "xz"),
    **dict.fromkeys((".tar.zst", ".tar.zstd", ".tzst"), "zstd"),
    **dict.fromkeys((".tar.bz2", ".tar.bz", ".tbz2", ".tbz", ".tb2", ".tz2"), "bzip2"),
}
_ARCHIVE = re.compile(
    r"\.(tar\.[a-z0-9]{1,5}|tar|pax|cpio|zipx?|7z|rar|cab|iso|squashfs|sqfs"
    r"|gz|gzip|bz2|bzip2|xz|zst|zstd|lz|lz4|lzma|lzo|z"
    r"|tgz|txz|tzst|tbz2?|tb2|tz2|taz|tz|tlz4?|tzo)\Z"
)
_ONLY_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|bzip2|xz|zst|zstd|lz|lz4|lzma|lzo|z)")
_NAMELESS = ("/dev/fd/", "/dev/stdin", "/proc/self/fd/")
USTAR_MARKS = (USTAR, b"ustar  \0")
_FOREIGN = {
    b"7z\xbc\xaf\x27\x1c": "7z",
    b"Rar!\x1a\x07": "RAR",
    b"MSCF\0": "Cabinet",
    **dict.fromkeys((b"07070", b"\xc7\x71"), "cpio"),
}
_ISO_MARK_AT = 32769
_PROBE_BYTES = 8 << 20
_EMPTY_TAR_BYTES = 20 * BLOCK_BYTES


def is_archive(path: str) -> bool:
    """A name that ends in a slash is not, and nor is a folder that exists."""
    return bool(_ARCHIVE.search(path.lower())) and not os.path.isdir(path)


def refuse_foreign(reader: ChunkReader) -> None:
    """Name an archive of another kind, which may end in a zip file without being one."""
    start = reader.peek(_ISO_MARK_AT + 5)
    kinds = [kind for mark, kind in _FOREIGN.items() if start.startswith(mark)]
    if kind := "ISO 9660" if start[_ISO_MARK_AT:] == b"CD001" else next(iter(kinds), None):
        raise ArchiveError(
            f"{kind} archives are not read: pipe in what `bsdtar -cf - @FILE` makes of it, or add "
            "--no-unpack to store it as it is"
        )


def method_of(path: str) -> str | None:
    """The compression that a name asks for. It refuses an archive that cannot be written."""
    for suffix, method in _METHODS.items():
        if path.lower().endswith(suffix):
            return method
    if found := _ARCHIVE.search(path.lower()):
        raise OSError(
            errno.ENOTSUP,
            f"a {found[0]} file cannot be written: end the name in .tar, .tar.gz, .tar.xz, "
            ".tar.zst or .tar.bz2, or in / for a folder",
            path,
        )
    return None


def is_to_unpack(path: str, file: int) -> bool:
    """Whether a regular file is an archive, or would be if it were sound.

    A zip file must be named as one, since a .docx, a .jar and a .npz are zip files too.
    """
    found = _ARCHIVE.search(path.lower())
    if (found and not _ONLY_COMPRESSED.fullmatch(found[0])) or path.startswith(_NAMELESS):
        return True
    chunks = (os.pread(file, CHUNK_BYTES, at) for at in range(0, _PROBE_BYTES, CHUNK_BYTES))
    try:
        start = ChunkReader(decompress(chunks, ahead=False)).peek(_EMPTY_TAR_BYTES + 1)
    except ArchiveError:
        return bool(found)
    except NoLibraryError:
        return False
    # What is all zeros may be a blank disk, but is no longer than this as an empty tar file.
    is_empty = len(start) in (2 * BLOCK_BYTES, _EMPTY_TAR_BYTES) and not any(start)
    return is_empty or is_header(start[:BLOCK_BYTES]) or start.startswith(USTAR_MARKS, 257)
