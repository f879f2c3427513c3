"""A PageId names one block for ever: a key, which is reused, and a generation, which is not."""

from typing import Final

KEY_BITS: Final = 36
KEY_MASK: Final = (1 << KEY_BITS) - 1
GENERATION_LIMIT: Final = 1 << (64 - KEY_BITS)

# Keys below this name the space maps' own pages, and always have generation 0.
FIRST_DATA_KEY: Final = 1 << 24

# In a fork, a PageId with this bit of its key set names a block of the origin. It has no count.
FOREIGN: Final = 1 << (KEY_BITS - 1)

NO_PAGE: Final = 0

PageId = int


def describe(page_id: PageId) -> str:
    return f"block {page_id & KEY_MASK}.{page_id >> KEY_BITS}"
