"""fsspec's storage options, of which none may go unheeded."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from fusefs.library.volume import Volume
from fusefs.storage.errors import PassphraseError
from fusefs.storage.location import is_remote

OPEN_OPTIONS = (
    "create",
    "readonly",
    "passphrase",
    "size",
    "compress",
    "dedup",
    "cache",
    "wait",
    "cache_dir",
)

# fsspec and its users give these to any file system, and none bears on what is stored.
_GENERAL_OPTIONS = (
    "asynchronous",
    "auto_mkdir",
    "listings_expiry_time",
    "loop",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
)


def refuse_unknown(names: Iterable[str]) -> None:
    for name in names:
        if name not in _GENERAL_OPTIONS:
            known = ", ".join(OPEN_OPTIONS)
            raise TypeError(f"{name!r} is not an option here: those of fusefs are fo, {known}")


def check_for_open_file_system(volume: Volume, options: Mapping[str, Any]) -> None:
    if options.get("passphrase") is not None and not volume.info()["encrypted"]:
        raise PassphraseError("the image is not encrypted: use it without a passphrase")
    for name in ("size", "compress", "dedup"):
        if name in options:
            message = f"`{name}` is ignored, since the volume is open: give it to `fusefs.open`"
            warnings.warn(message, stacklevel=2)


def location(image: str, protocol: str | None) -> str:
    if not image:
        raise ValueError("name the image, as in fusefs://a.csv::work.img, or give it as `fo`")
    if protocol not in (None, "file", "local", "http", "https"):
        raise ValueError(f"an image cannot be chained to {protocol}: give a file or a URL as `fo`")
    return image if is_remote(image) else os.path.realpath(os.path.expanduser(image))
