"""Which names ask for an archive, and for which compression."""

import errno
import os
import re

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


def is_archive(path: str) -> bool:
    """A name that ends in a slash is not, and nor is a folder that exists."""
    return bool(_ARCHIVE.search(path.lower())) and not os.path.isdir(path)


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
