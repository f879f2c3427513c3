"""The words after `-o`."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from fusefs.sizes import format_size, parse_size

MIN_CACHE_BYTES = 1 << 20
_MAX_ID = (1 << 32) - 2

# Flags for the kernel: each word, and the word that it cancels.
_KERNEL_FLAGS = {
    "suid": "nosuid",
    "nosuid": "suid",
    "dev": "nodev",
    "nodev": "dev",
    "exec": "noexec",
    "noexec": "exec",
    "sync": "async",
    "async": "sync",
    "allow_other": "allow_root",
    "allow_root": "allow_other",
    "dirsync": "",
    "noatime": "",
    "auto_unmount": "",
}

# Words that mount(8) or systemd has already acted on, or that change nothing here: permissions are
# always checked, and reading never sets a time.
_IGNORED = re.compile(
    r"defaults|_netdev|nofail|silent|loud|default_permissions|nomand"
    r"|(no)?(auto|users?|owner|group|iversion|(dir|rel|strict)atime|lazytime)|atime"
    r"|(user|user_id|group_id|comment)=.*|[xX]-.*|",
    re.DOTALL,
)
_WORD = re.compile(r"(?:\\[\\,]|[^,])+")


@dataclass
class Options:
    read_only: bool = False
    cache_bytes: int | None = None
    commit_seconds: float | None = None
    follow_seconds: float | None = None
    cache_dir: str | None = None
    cache_dir_bytes: int | None = None
    slow_disk: bool | None = None
    snapshot: str | None = None
    branch: str | None = None
    origin: str | None = None
    passfile: str | None = None
    log: str | None = None
    uid: int | None = None
    gid: int | None = None
    poll: bool = True
    front: bool = True
    nonempty: bool = False
    remount: bool = False
    kernel_flags: set[str] = field(default_factory=set)

    @property
    def is_synchronous(self) -> bool:
        return not self.kernel_flags.isdisjoint(("sync", "dirsync"))

    @property
    def can_do_without_opens(self) -> bool:
        """A follower waits for readers, and allow_root keeps others from opening.

        An unmount must also be able to see every user of the files in /proc.
        """
        sees_all = "allow_other" not in self.kernel_flags or not os.geteuid()
        needs_opens = self.follow_seconds or "allow_root" in self.kernel_flags
        return self.front and sees_all and not needs_opens


def parse_options(lists: Iterable[str]) -> Options:
    """Later words win, as with mount(8). Raises ValueError."""
    options = Options()
    for text in lists:
        for word in _WORD.findall(text):
            _apply(options, re.sub(r"\\([\\,])", r"\1", word))
    if options.snapshot is not None:
        if options.branch is not None:
            raise ValueError("snapshot= and branch= exclude each other: give one of them")
        options.read_only = True
    if options.follow_seconds and not options.read_only:
        raise ValueError("only a reader can follow the writer: add ro")
    if options.cache_dir_bytes and options.cache_dir is None:
        raise ValueError("cache_dir_size= limits a cache on disk: add cache_dir=DIR")
    return options


def _apply(options: Options, word: str) -> None:
    key, _, value = word.partition("=")
    if word in ("ro", "rw"):
        options.read_only = word == "ro"
    elif word in ("poll", "nopoll"):
        options.poll = word == "poll"
    elif word in ("front", "nofront"):
        options.front = word == "front"
    elif word in ("slowdisk", "noslowdisk"):
        options.slow_disk = word == "slowdisk"
    elif word in ("nonempty", "remount"):
        setattr(options, word, True)
    elif word in _KERNEL_FLAGS:
        options.kernel_flags.discard(_KERNEL_FLAGS[word])
        options.kernel_flags.add(word)
    elif key == "cache":
        options.cache_bytes = _cache_bytes(key, value)
    elif key == "cache_dir_size":
        options.cache_dir_bytes = _cache_bytes(key, value)
    elif key in ("commit", "follow"):
        setattr(options, f"{key}_seconds", _seconds(key, value))
    elif key in ("uid", "gid"):
        setattr(options, key, _owner(key, value))
    elif key in ("snapshot", "branch", "passfile", "log", "cache_dir", "origin"):
        if not value:
            raise ValueError(f"the mount option {key} needs a value: write {key}=...")
        setattr(options, key, value)
    elif not _IGNORED.fullmatch(word):
        # Only the key is shown, in case the value is a passphrase.
        raise ValueError(f"unknown mount option '{key}': see `fusefs help mount`")


def _cache_bytes(key: str, text: str) -> int:
    size_bytes = parse_size(text)
    if size_bytes < MIN_CACHE_BYTES:
        raise ValueError(f"{key}={text} is too small: give at least {format_size(MIN_CACHE_BYTES)}")
    return size_bytes


def _seconds(key: str, text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise ValueError(f"{key}={text} is not a time: give seconds above zero, such as {key}=5")
    return seconds


def _owner(key: str, text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,10}", text) and int(text) <= _MAX_ID):
        raise ValueError(f"{key}= takes a number: write {key}=$(id -{key[0]}) for your own")
    return int(text)
