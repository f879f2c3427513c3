"""Forbidding this process and its children to write, which needs no namespace and no right."""

import ctypes
import os
import stat
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress

from fusefs.host import linux

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH = 1, 1
_LEAST_VERSION = 3  # That of Linux 6.2. Before it, any file could be truncated.
_FOLDERS_OF_DEVICES = ("pts", "dri", "snd", "net")
_CONTENTS = 1 << 1 | 1 << 14  # Writing and truncating.
_NAMES = sum(1 << bit for bit in range(4, 14))  # Removing, making, linking and renaming.


def is_available() -> bool:
    with suppress(OSError):
        return linux.syscall(_CREATE_RULESET, 0, 0, _ASK_VERSION) >= _LEAST_VERSION
    return False


def write_only_to(paths: Iterable[str]) -> None:
    """Modes, owners, times and xattrs can still be changed everywhere."""
    handled = struct.pack("=Q", _CONTENTS | _NAMES)
    rules = linux.syscall(_CREATE_RULESET, handled, len(handled), 0)
    for path in (*paths, *_always_writable()):
        file = os.open(path, os.O_PATH)
        rights = _CONTENTS | (_NAMES if stat.S_ISDIR(os.fstat(file).st_mode) else 0)
        rule = ctypes.create_string_buffer(struct.pack("=Qi", rights, file))
        linux.syscall(_ADD_RULE, rules, _PATH_BENEATH, rule, 0)
        os.close(file)
    linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    linux.syscall(_RESTRICT_SELF, rules, 0)
    os.close(rules)


def _always_writable() -> Iterator[str]:
    """Devices other than disks, and the files that the command's output was sent to."""
    for entry in os.scandir("/dev"):
        if entry.name in _FOLDERS_OF_DEVICES or stat.S_ISCHR(os.lstat(entry).st_mode):
            yield entry.path
    for path in ("/proc/self/fd/1", "/proc/self/fd/2"):
        if os.path.isfile(path) and os.stat(path).st_nlink:
            yield path
