"""POSIX ACLs as the text that tar files hold, to and from the form that Linux gives to xattrs."""

import grp
import os
import pwd
import re
from collections.abc import Callable

from fusefs.fs.records import acl
from fusefs.fs.tree.entry import NO_ID
from fusefs.transfer.chunks import damaged

_WORDS = {1: b"user", 2: b"user", 4: b"group", 8: b"group", 16: b"mask", 32: b"other"}
_TAGS = {b"u": 1, b"g": 4, b"m": 16, b"o": 32}  # A named user's or group's is twice that.
_LINE = re.compile(rb"(user|group|mask|other|[ugmo]):(?:([^:]*):)?([rwx-]+)(?::(\d{1,10}))?")
_BITS = ((b"r", 4), (b"w", 2), (b"x", 1))
_OWNING_GROUP, _NAMED = 4, (2, 8)
_MAX_NAME_BYTES = 256
_MAX_TEXT_BYTES = 1 << 20  # An xattr has room for 8,191 entries.


def owning_group_bits(value: bytes) -> int:
    return next((bits & 7 for tag, bits, _ in acl.entries_of(value) if tag == _OWNING_GROUP), 0)


def names_no_one(value: bytes) -> bool:
    """Linux cannot load such an ACL, and so refuses to open its file."""
    return any(tag in _NAMED and who == NO_ID for tag, _, who in acl.entries_of(value))


def format_acl(value: bytes) -> bytes:
    return b",".join(
        b"%s:%s:%s"
        % (
            _WORDS[tag],
            b"%d" % who if tag in _NAMED else b"",
            b"".join(letter if bits & bit else b"-" for letter, bit in _BITS),
        )
        for tag, bits, who in acl.entries_of(value)
    )


def parse_acl(text: bytes, on_unknown: Callable[[bytes], None]) -> bytes:
    """A name that this host does not know is left out. The mask stays, so nobody else gains."""
    if len(text) > _MAX_TEXT_BYTES:
        raise damaged("an ACL is too large")
    lines = (line.partition(b"#")[0].strip() for line in re.split(rb"[,\n]", text))
    entries = sorted(filter(None, (_parse_line(line, on_unknown) for line in lines if line)))
    return acl.encode((tag, bits, who) for tag, who, bits in entries)


def _parse_line(line: bytes, on_unknown: Callable[[bytes], None]) -> tuple[int, int, int] | None:
    match = _LINE.fullmatch(line)
    if match is None:
        raise damaged("an ACL is malformed")
    word, name, letters, number = match.groups(b"")
    tag, bits = _TAGS[word[:1]], sum(bit for letter, bit in _BITS if letter in letters)
    if not name:
        return tag, NO_ID, bits
    if tag > _OWNING_GROUP or len(name) > _MAX_NAME_BYTES:
        raise damaged("an ACL is malformed")
    who = int(number or name) if number or name.isdigit() else _id_of(word, name)
    if who is None:
        on_unknown(name)
        return None
    if who > NO_ID:
        raise damaged("an ACL is malformed")
    return 2 * tag, who, bits


def _id_of(word: bytes, name: bytes) -> int | None:
    text = os.fsdecode(name)
    try:
        return pwd.getpwnam(text).pw_uid if word[:1] == b"u" else grp.getgrnam(text).gr_gid
    except (KeyError, ValueError):
        return None
