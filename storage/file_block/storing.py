"""How new blocks are stored: the settings that can change after an image is made."""

from typing import NamedTuple

MAX_LEVEL = 22
FAST_LEVEL = 1  # Metadata is rewritten too often for any other.
_SLOW_LEVEL = 10


class Storing(NamedTuple):
    level: int = FAST_LEVEL  # Of zstd. Zero: no compression.
    dedup: bool = False
    copies: int = 1  # Of file data.

    @property
    def is_possible(self) -> bool:
        return 0 <= self.level <= MAX_LEVEL and self.copies in (1, 2)

    @property
    def is_slow(self) -> bool:
        """Whether compressing takes so long that less of it should be done at a time."""
        return self.level >= _SLOW_LEVEL
