"""The names in an archive, made into paths that stay below the destination."""

from fusefs.quoting import printable
from fusefs.transfer import tar_header
from fusefs.transfer.chunks import ArchiveError


def relative(name: bytes, earlier: bytes = b"") -> bytes:
    """An absolute name lands below the destination too, as tar has it.

    The folder of an `earlier` result is not searched again, or a deep tree would cost its square.
    """
    if len(name) > tar_header.MAX_PATH_BYTES:
        raise ArchiveError("a path is over 1 MiB long: make the archive without it")
    plain = name.removeprefix(b"./").removesuffix(b"/")
    framed = b"/%s/" % plain.removeprefix(earlier[: earlier.rfind(b"/") + 1])
    if not (b"//" in framed or b"/./" in framed or b"/../" in framed):
        return plain
    parts = [part for part in name.split(b"/") if part not in (b"", b".")]
    if b".." in parts:
        raise ArchiveError(
            f"'{printable(name)}' holds '..', which could leave the destination: "
            "make the archive without it"
        )
    return b"/".join(parts)


def is_utf8(text: bytes) -> bool:
    return text.isascii() or text.decode(errors="replace").encode() == text


def recoded(name: bytes, encoding: str | None) -> bytes:
    """From the encoding, if one is given, to UTF-8."""
    try:
        return name.decode(encoding).encode() if encoding else name
    except UnicodeError:
        raise ArchiveError(
            f"'{printable(name)}' is not in {encoding}: give another --encoding"
        ) from None
