"""Reading untrusted bytes in order. No length that they claim is believed past their end."""

import struct
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from fusefs.storage.errors import DamageError
from fusefs.storage.pages.page_io import Buffer


class Cursor:
    def __init__(self, data: Buffer) -> None:
        self._stream = BytesIO(data)
        self.left_bytes = len(data)

    def take(self, size_bytes: int) -> bytes:
        self._advance(size_bytes)
        return self._stream.read(size_bytes)

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def numbers(self, code: str, count: int) -> tuple[int, ...]:
        data = self.take(struct.calcsize(code) * count)
        return struct.unpack(f"<{count}{code}", data)

    def pieces(self, sizes_bytes: Sequence[int]) -> list[bytes]:
        self._advance(sum(sizes_bytes))
        return list(map(self._stream.read, sizes_bytes))

    def finish(self) -> None:
        if self.left_bytes:
            raise DamageError("a stored record is longer than its contents")

    def _advance(self, size_bytes: int) -> None:
        if size_bytes > self.left_bytes:
            raise DamageError("a stored record is shorter than its contents")
        self.left_bytes -= size_bytes
