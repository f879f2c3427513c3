"""Sizes as people write them."""

import re

_UNITS = "KMGTPE"
_SIZE = (
    r"(?=\.?\d)(\d{0,20})(?:\.(\d{0,20}))? *"
    r"(?:([KMGTPE])I?|(?=([KMGTPE]))(?:KILO|KIBI|MEGA?|MEBI|GIGA?|GIBI|TERA|TEBI|PETA|PEBI)S?)?"
    r"(?:B|BYTES?)?"
)
_LIMIT_BYTES = 1 << 63


def parse_size(text: str) -> int:
    """Return the bytes in `64M`, `10GiB`, `1Gi` or `.5t`. Every unit is a power of 1024."""
    plain = re.sub(r"(?<=\d)_(?=\d)", "", " ".join(text.split()).upper())
    match = re.fullmatch(_SIZE, plain, re.ASCII)
    if match is None:
        raise ValueError(f"'{text}' is not a size: {_remedy(plain)}")
    whole, fraction, letter, initial = match.groups("")
    unit = letter or initial
    if fraction and not unit:
        raise ValueError(f"'{text}' is not a size: add a unit, as in {whole}.{fraction}G")
    shift = 10 * (_UNITS.index(unit) + 1) if unit else 0
    size_bytes: int = (int(whole + fraction) << shift) // 10 ** len(fraction)
    if not 0 < size_bytes < _LIMIT_BYTES:
        raise ValueError(f"'{text}' is out of range: give a size above zero and below 8 EiB")
    return size_bytes


def _remedy(text: str) -> str:
    if re.fullmatch(r"\d*,\d+ ?[A-Z]*", text):
        point, joined = text.replace(",", "."), text.replace(",", "")
        return f"a comma may mark a fraction or thousands, so write {point} or {joined}"
    if re.search(r"\d[,.' ]\d{3}", text):
        return "leave out the marks between thousands"
    if text.startswith(("+", "-")) or text.endswith("%"):
        return "give the whole amount, like 10G, and not a change or a share"
    return "write it like 64M, 10GiB or 1.5t"


def format_size(size_bytes: int) -> str:
    if size_bytes < 1024:
        return f"{size_bytes} B"
    power = min((size_bytes.bit_length() - 1) // 10, len(_UNITS))
    return f"{size_bytes / (1 << 10 * power):.1f} {_UNITS[power - 1]}iB"
