"""The control socket's frames: a kind, a length, and JSON or raw bytes.

The daemon sends HELLO, or ERROR to a stranger. The client sends one REQUEST, with its descriptors.
The daemon sends PROGRESS, DATA and INPUT (which the client answers with DATA), and then RESULT or
ERROR. In place of REQUEST, UNMOUNTING and then UNMOUNTED ask how the last commit went.
"""

from __future__ import annotations

import enum
import errno
import json
import os
import struct

from fusefs.failures import malformed

TYPE_CHECKING = False  # `typing` takes long to load.
if TYPE_CHECKING:
    from typing import Any

VERSION = 1
HEADER = struct.Struct("<BQ")
MAX_FILES = 16

# No name holds a NUL, so no other object has this key.
_BYTES_KEY = "\0bytes"


class Frame(enum.IntEnum):
    HELLO = 1
    REQUEST = 2
    PROGRESS = 3
    DATA = 4
    INPUT = 5
    RESULT = 6
    ERROR = 7
    UNMOUNTING = 8
    UNMOUNTED = 9


def encode(kind: Frame, value: Any = None) -> bytes:
    payload: bytes = value if kind is Frame.DATA else json.dumps(value, default=_wrap).encode()
    return HEADER.pack(kind, len(payload)) + payload


def decode(kind: Frame, payload: bytes) -> Any:
    try:
        return payload if kind is Frame.DATA else json.loads(payload, object_hook=_unwrap)
    except (ValueError, RecursionError):
        raise malformed("it is not JSON") from None


def _wrap(value: bytes) -> dict[str, str]:
    return {_BYTES_KEY: str(value, "latin-1")}


def _unwrap(value: dict[str, Any]) -> Any:
    if _BYTES_KEY not in value:
        return value
    if not isinstance(text := value[_BYTES_KEY], str):
        raise malformed("its bytes are not text")
    return text.encode("latin-1")


def encode_error(error: OSError) -> bytes:
    """An ERROR frame, whose value is the arguments of an equal OSError."""
    filename = os.fsencode(error.filename) if isinstance(error.filename, str | bytes) else None
    return encode(Frame.ERROR, [error.errno or errno.EIO, error.strerror or str(error), filename])
