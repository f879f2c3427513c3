"""The pages that have a fixed place. Each second copy lies 128 KiB after the first."""

from typing import Final

HEADER_PAGES: Final = (0, 32)
SUPERBLOCK_PAGES: Final = ((1, 33), (2, 34))  # Two slots, of two copies each.
HOME_JOURNAL: Final = (3, 29)  # First page and page count.
FIXED_PAGES: Final = 35

# With two copies of data, the header and each slot get a third, over 1 MiB from the first.
FAR_HEADER_PAGE = 288
FAR_SUPERBLOCK_PAGES = (289, 290)
FAR_PAGES = (288, 3)  # First page and page count.
# Copies that are far apart have so many pages between them, so no run of 1 MiB touches both.
FAR_APART_PAGES = 256

# A header or superblock fits in one sector, so a power cut leaves it old or new, never torn.
SECTOR_BYTES: Final = 512
