"""Telling what a file is from its first bytes, for when it is given in the wrong place."""

import os
import stat

from fusefs.storage.errors import NotAnImageError

START_BYTES = 2048

IMAGE, STREAM, ARCHIVE = "a fusefs image", "a stream of `fusefs send`", "an archive"
_MARKS = (
    (0, b"\x89fusefs\n", IMAGE),
    (0, b"\x89fusend\n", STREAM),
    (257, b"ustar", ARCHIVE),
    *((0, mark, ARCHIVE) for mark in (b"PK\3\4", b"\x1f\x8b", b"\xfd7zXZ\0", b"BZh")),
    (0, b"\x28\xb5\x2f\xfd", ARCHIVE),
    (0, b"hsqs", "a squashfs image"),
    (1080, b"\x53\xef", "an ext4 image"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
)
_REMEDIES = {
    STREAM: "make an image of it with `fusefs receive IMAGE < FILE`",
    ARCHIVE: "make an image of it with `fusefs mkfs IMAGE --from FILE`",
    IMAGE: "it is cut short, so restore it from a copy",
}


def kind_of(start: bytes) -> str | None:
    return next((kind for at, mark, kind in _MARKS if start.startswith(mark, at)), None)


def explain_foreign(error: OSError) -> None:
    """If the error is that a file is no image, let it say what the file is."""
    if not isinstance(error, NotAnImageError) or error.filename is None:
        return
    try:
        if not stat.S_ISREG(os.stat(error.filename).st_mode):
            return
        with open(error.filename, "rb") as file:
            start = file.read(START_BYTES)
    except OSError:
        return
    if kind := kind_of(start):
        remedy = _REMEDIES.get(kind, "open it with its own tools, and `fusefs import` its files")
        what = (
            f"this is the start of {kind}" if kind == IMAGE else f"not a fusefs image, but {kind}"
        )
        error.strerror = f"{what}: {remedy}"
    elif start:
        error.strerror = "not a fusefs image: check the path, or make one with `fusefs mkfs`"
