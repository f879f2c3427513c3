"""An image keeps a device's number as Linux packs it into 32 bits, on any host."""

import errno


def pack(major: int, minor: int) -> int:
    if major >> 12 or minor >> 20:
        raise OSError(errno.EOVERFLOW, "its device number is too large for Linux: leave it out")
    return minor & 0xFF | major << 8 | minor >> 8 << 20


def unpack(rdev: int) -> tuple[int, int]:
    return rdev >> 8 & 0xFFF, rdev & 0xFF | rdev >> 20 << 8
