"""The cache of the fixed pages that hold a space map."""

import struct
from collections.abc import Callable
from typing import Generic, TypeVar

from fusefs.storage.errors import DamageError
from fusefs.storage.file_block.file_block import FileBlock

_HEADER = struct.Struct("<4sI")

Decoded = TypeVar("Decoded")


class MapPages(Generic[Decoded]):
    """Decoded pages by key. Saving one shadows it: FileBlock gives each write a new place."""

    def __init__(
        self,
        blocks: FileBlock,
        magic: bytes,
        decode: Callable[[bytes], Decoded],
        encode: Callable[[Decoded], bytes],
    ) -> None:
        self.dirty: dict[int, Decoded] = {}
        self._blocks = blocks
        self._magic = magic
        self._decode = decode
        self._encode = encode
        self._clean: dict[int, Decoded] = {}
        self._limit_pages = max(16, blocks.cache.pages.limit_pages // 8)

    def get(self, key: int) -> Decoded:
        page = self.dirty.get(key) or self._clean.get(key)
        if page is None:
            data = bytes(self._blocks.read(key))
            if not data.startswith(_HEADER.pack(self._magic, key & 0xFFFFFFFF)):
                raise DamageError(f"block {key} is not the space map page that it should be")
            page = self._decode(data[_HEADER.size :])
            self._remember(key, page)
        return page

    def free(self, key: int) -> None:
        self.dirty.pop(key, None)
        self._clean.pop(key, None)
        self._blocks.free(key)

    def save(self) -> None:
        for key, page in self.dirty.items():
            data = _HEADER.pack(self._magic, key) + self._encode(page)
            self._blocks.write(key, data, mirrored=True)
            self._remember(key, page)
        self.dirty.clear()

    def _remember(self, key: int, page: Decoded) -> None:
        if len(self._clean) >= self._limit_pages:
            del self._clean[next(iter(self._clean))]
        self._clean[key] = page
