"""Writing untrusted names so that they stay text on a terminal and stay on one line."""

import os
import re
from collections.abc import Sequence

_LETTERS = dict(zip(b'\a\b\t\n\v\f\r"\\', 'abtnvfr"\\', strict=True))
_UNUSUAL = re.compile(rb'[^ -~]|["\\]')


def _escape(raw: bytes) -> str:
    return "".join("\\" + _LETTERS.get(byte, f"{byte:03o}") for byte in raw)


def quote_path(path: bytes) -> str:
    """Quote as git does: bare if it is plain ASCII, else in double quotes with C escapes."""
    escaped = _UNUSUAL.sub(lambda match: _escape(match[0]).encode(), path).decode()
    return escaped if len(escaped) == len(path) else f'"{escaped}"'


def printable(text: str | bytes) -> str:
    """Escape control characters and undecodable bytes, and keep the letters of every script."""
    return "".join(
        character if character.isprintable() else _escape(_bytes_of(character))
        for character in os.fsdecode(text)
    )


def listed(paths: Sequence[str | bytes], most: int = 10) -> str:
    """The first few, for a message, and how many more there are."""
    more = f" and {len(paths) - most:,} more" * (len(paths) > most)
    return ", ".join(os.fsdecode(path or ".") for path in paths[:most]) + more


def _bytes_of(character: str) -> bytes:
    stands_for_a_byte = "\udc80" <= character <= "\udcff"
    return character.encode(errors="surrogateescape" if stands_for_a_byte else "surrogatepass")
