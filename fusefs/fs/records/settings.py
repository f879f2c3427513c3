"""The settings, as text by name. The store keeps those of `Storing`, and the catalog the rest."""

import errno
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fusefs.fs.records.limits import refuse
from fusefs.fs.records.policy import KEEP_ALL, format_policy, parse_duration, parse_policy
from fusefs.storage import Storing
from fusefs.storage.limits import MAX_LEVEL

OFF = "off"

# Version 1.1 knows no `yearly`. It finds a `keep` that keeps all, spelt as it never writes it.
_KEEP_ELSEWHERE, _YEARLY_KEEP = KEEP_ALL.upper(), "keep_with_yearly"

_MAX_LENGTH = 255
_NO = (OFF, "none", "no", "false", "0")
_YES = ("on", "yes", "true", "1")


class Setting(NamedTuple):
    default: str
    tidy: Callable[[str], str]  # From what a user wrote to what is stored. It refuses the rest.


def _tidy_interval(text: str) -> str:
    if text.strip().lower() in (*_NO, "never"):
        return OFF
    parse_duration(text)
    return text.lower().replace(" ", "").strip()


def parse_level(text: str) -> int:
    """The level of zstd that a value of `compress` means, or 0 for none."""
    word = text.strip().lower()
    if word in _NO:
        return 0
    found = re.fullmatch(r"on|zstd(?:[:-](\d{1,2}))?", word, re.ASCII)
    if not found or not 1 <= (level := int(found[1] or 1)) <= MAX_LEVEL:
        choices = f"none, zstd, or zstd:1 to zstd:{MAX_LEVEL}"
        raise refuse(errno.EINVAL, f"compress cannot be '{text}': choose {choices}")
    return level


def _format_level(level: int) -> str:
    return {0: "none", 1: "zstd"}.get(level, f"zstd:{level}")


def _tidy_dedup(text: str) -> str:
    if text.strip().lower() not in (*_YES, *_NO):
        raise refuse(errno.EINVAL, f"dedup cannot be '{text}': choose on or off")
    return "on" if text.strip().lower() in _YES else OFF


def _tidy_copies(text: str) -> str:
    if text.strip() not in ("1", "2"):
        raise refuse(errno.EINVAL, f"copies cannot be '{text}': choose 1 or 2")
    return text.strip()


def texts_of(storing: Storing) -> dict[str, str]:
    return {
        "compress": _format_level(storing.level),
        "dedup": "on" if storing.dedup else OFF,
        "copies": str(storing.copies),
    }


def split_off_storing(old: Storing, values: Mapping[str, str]) -> tuple[Storing, dict[str, str]]:
    """What tidied values make of `old`, and those of them that are the catalog's."""
    texts = {**texts_of(old), **values}
    level, dedup, copies = texts.pop("compress"), texts.pop("dedup"), texts.pop("copies")
    return Storing(parse_level(level), dedup != OFF, int(copies)), texts


SETTINGS = {
    "compress": Setting("zstd", lambda text: _format_level(parse_level(text))),
    "dedup": Setting(OFF, _tidy_dedup),
    "copies": Setting("1", _tidy_copies),
    "auto_snapshot": Setting(OFF, _tidy_interval),
    "keep": Setting("last:30,hourly:24,daily:7", lambda text: format_policy(parse_policy(text))),
}


def to_stored(values: Mapping[str, str]) -> dict[str, str]:
    """Tidied values as an image or a stream holds them."""
    if "yearly" not in values.get("keep", ""):
        return dict(values)
    return {**values, "keep": _KEEP_ELSEWHERE, _YEARLY_KEEP: values["keep"]}


def from_stored(stored: Mapping[str, str]) -> dict[str, str]:
    """Those that this version knows."""
    values = {name: text for name, text in stored.items() if name in SETTINGS}
    if values.get("keep") == _KEEP_ELSEWHERE:
        values["keep"] = stored.get(_YEARLY_KEEP, KEEP_ALL)
    return values


def tidied(values: Mapping[str, str]) -> dict[str, str]:
    found = {}
    for given, text in values.items():
        name = given.strip().replace("-", "_")
        if name not in SETTINGS:
            choices = ", ".join(SETTINGS)
            raise refuse(errno.EINVAL, f"there is no setting '{given}': choose from {choices}")
        if len(text) > _MAX_LENGTH:
            raise refuse(errno.EINVAL, f"the value of {name} is too long: shorten it")
        found[name] = SETTINGS[name].tidy(text)
    return found
