"""What a user sets: the URL and the FUSEFS_S3 environment variables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.layout import MAX_LEASE_SECONDS

_MAX_PREFIX_BYTES = 960  # A key has at most 1,024, and our names need the rest.
_RANGES = {
    "anonymous": (0, 1),
    "cache_mib": (16, 1 << 20),
    "grace_seconds": (0, 10**9),
    "lease_seconds": (1, MAX_LEASE_SECONDS),
    "timeout_seconds": (1, 10**9),
}


class Signing(Enum):
    """Whether requests carry credentials. A public bucket can be read with none."""

    ALWAYS = auto()
    IF_ABLE = auto()
    NEVER = auto()  # They are not even looked for.


@dataclass(frozen=True)
class BucketOptions:
    cache_mib: int = 128
    grace_seconds: int = 24 * 3600
    lease_seconds: int = 30
    timeout_seconds: int = 120
    anonymous: int = 0

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        values = {}
        for field, (least, most) in _RANGES.items():
            name = f"FUSEFS_S3_{field.upper()}"
            if text := environment.get(name):
                if not (re.fullmatch(r"[0-9]{1,10}", text) and least <= int(text) <= most):
                    raise ImageError(f"{name} is {text!r}: give a whole number, {least} to {most}")
                values[field] = int(text)
        return cls(**values)


def parse_url(url: str) -> tuple[str, str]:
    """Return the bucket, and the prefix of every key: empty, or ending in a slash."""
    bucket, _, path = url.partition("://")[2].partition("/")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{2,254}", bucket):
        raise ImageError("not a bucket's name: write the image as s3://BUCKET/PREFIX")
    path = path.rstrip("/")
    if not path:
        return bucket, ""
    # Proxies and stores normalise these parts, so two spellings could reach one image.
    if {"", ".", ".."} & set(path.split("/")) or not path.isprintable():
        raise ImageError("the prefix has an empty, '.', '..' or unprintable part: choose another")
    if len(path.encode()) > _MAX_PREFIX_BYTES:
        raise ImageError(f"the prefix is too long: keep it within {_MAX_PREFIX_BYTES} bytes")
    return bucket, path + "/"
