"""The small files of the state, each replaced whole and durably."""

import json
import os
from contextlib import suppress
from typing import Any

from fusefs.host.paths import replacing, sync_name


def write(path: str, data: bytes) -> None:
    draft, flags = path + ".new", os.O_WRONLY | os.O_CREAT | os.O_TRUNC
    with replacing(path, draft), open(os.open(draft, flags, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def read(path: str) -> bytes | None:
    try:
        with open(path, "rb") as file:
            return file.read()
    except FileNotFoundError:
        return None


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(path)
        sync_name(path)


def write_json(path: str, value: Any) -> None:
    """Bytes may stand among the values."""
    write(path, json.dumps(value, default=lambda raw: {"bytes": raw.decode("latin-1")}).encode())


def read_json(path: str) -> Any:
    data = read(path)
    try:
        return data and json.loads(data, object_hook=_unwrap)
    except ValueError:
        remedy = "restore it, or give up the trials with `fusefs trial clean --force`"
        raise OSError(None, f"it is damaged: {remedy}", path) from None


def _unwrap(value: dict[str, Any]) -> Any:
    return value["bytes"].encode("latin-1") if value.keys() == {"bytes"} else value
