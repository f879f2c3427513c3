"""What a merge must know of version control: a repository's files make sense only together."""

import hashlib
import re
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

_REPOSITORY = re.compile(rb"(?:[^/]+/)*?\.(?:git|hg|jj|svn|bzr)(?=/|\Z)")
_GIT = rb"(?:[^/]+/)*?\.git/(?:(?:modules/.+|worktrees/[^/]+)/)?"
_INDEX = re.compile(_GIT + rb"index", re.DOTALL)
_OBJECT = re.compile(_GIT + rb"objects/(?:[0-9a-f]{2}|pack)(?:/[^/]+)?")
_CACHE = re.compile(_GIT + rb"(?:FETCH_HEAD|sharedindex\.\w+)")
_SHARED_INDEX = re.compile(_GIT + rb"sharedindex\.\w+")

_HEADER = struct.Struct(">4sII")
_EXTENSION = struct.Struct(">4sI")
_BITMAP = struct.Struct(">II")
_CACHES = (b"TREE", b"UNTR", b"FSMN", b"EOIE", b"IEOT")
_MODE_AT, _HASH_AT = 24, 40
_IS_EXTENDED, _STAGE = 0x40, 0x30
_MAX_NAME_BYTES = 0xFFF


class Staged(NamedTuple):
    entries: list[tuple[bytes, bytes]]
    extensions: dict[bytes, bytes]
    hash_bytes: int


def repository_of(path: bytes) -> bytes | None:
    """The outermost `.git`, or the like, that a path is or lies in."""
    match = _REPOSITORY.match(path)
    return match[0] if match else None


def is_index(path: bytes) -> bool:
    return path.endswith(b"/index") and bool(_INDEX.fullmatch(path))


def is_object(path: bytes) -> bool:
    """One is named after its content, so adding it changes no history."""
    return bool(_OBJECT.fullmatch(path))


def is_cache(path: bytes) -> bool:
    """An editor that polls the remote, or a `git status`, writes these though nothing changed."""
    return bool(_CACHE.fullmatch(path))


def is_shared_index(path: bytes) -> bool:
    """With core.splitIndex, an index holds only its differences from one of these."""
    return bool(_SHARED_INDEX.fullmatch(path))


def staged(read: Callable[[bytes], bytes]) -> Staged | None:
    """What a git index says, less what it only caches. None if it is not understood.

    `read` gives a file of the index's folder by its name.
    """
    index = read(b"index")
    for hash_bytes in (20, 32):
        try:
            entries, extensions = _parse(index, hash_bytes)
            link = extensions.pop(b"link", b"")
            if any(link[:hash_bytes]):
                shared = read(b"sharedindex." + link[:hash_bytes].hex().encode())
                entries = _join(_parse(shared, hash_bytes)[0], entries, link[hash_bytes:])
        except (ValueError, IndexError, struct.error):
            continue
        return Staged(sorted(entries), extensions, hash_bytes)
    return None


def joined_index(base: Staged, one: Staged, other: Staged) -> bytes | None:
    """An index with what both staged, unless they disagree. Git fills in its caches again."""
    size = base.hash_bytes
    for it in (base, one, other):
        is_unmerged = any(value[4 + it.hash_bytes] & _STAGE for _, value in it.entries)
        # REUC only remembers conflicts that are settled.
        if is_unmerged or it.hash_bytes != size or it.extensions.keys() - {b"REUC"}:
            return None
    old, first, second = (dict(it.entries) for it in (base, one, other))
    entries = {}
    for name in sorted({*first, *second}):
        if len({it.get(name) for it in (old, first, second)}) == 3:
            return None
        if value := (second if first.get(name) == old.get(name) else first).get(name):
            entries[name] = value
    is_extended = any(value[4 + size] & _IS_EXTENDED for value in entries.values())
    parts = [_HEADER.pack(b"DIRC", 2 + is_extended, len(entries))]
    for name, value in entries.items():
        if any(name[: slash.start()] in entries for slash in re.finditer(b"/", name)):
            return None
        flags = value[4 + size] << 8 | min(len(name), _MAX_NAME_BYTES)
        entry = (bytes(_MODE_AT) + value[:4]).ljust(_HASH_AT, b"\0") + value[4 : 4 + size]
        entry += flags.to_bytes(2) + value[5 + size :] + name
        parts.append(entry + bytes(8 - len(entry) % 8))
    index = b"".join(parts)
    return index + hashlib.new("sha1" if size == 20 else "sha256", index).digest()


def _parse(index: bytes, hash_bytes: int) -> tuple[list[tuple[bytes, bytes]], dict[bytes, bytes]]:
    """The entries, as names with their modes, hashes and flags, and the extensions."""
    magic, version, count = _HEADER.unpack_from(index)
    if magic != b"DIRC" or version not in (2, 3, 4):
        raise ValueError
    entries, extensions, name, at = [], {}, b"", _HEADER.size
    for _ in range(count):
        flags_at = at + _HASH_AT + hash_bytes
        start = name_at = flags_at + (4 if index[flags_at] & _IS_EXTENDED else 2)
        dropped = len(name)
        if version == 4:  # A number says how much of the name before it to drop.
            dropped = index[name_at] & 0x7F
            while index[name_at] & 0x80:
                name_at += 1
                dropped = (dropped + 1) << 7 | index[name_at] & 0x7F
            name_at += 1
        end = index.index(0, name_at)
        name = name[: len(name) - dropped] + index[name_at:end]
        flags = bytes([index[flags_at] & 0xF0]) + index[flags_at + 2 : start]  # Less the length.
        mode = index[at + _MODE_AT : at + _MODE_AT + 4]
        entries.append((name, mode + index[at + _HASH_AT : flags_at] + flags))
        at = end + 1 if version == 4 else at + (end - at + 8) // 8 * 8
    while at < len(index) - hash_bytes:
        name, size_bytes = _EXTENSION.unpack_from(index, at)
        at += _EXTENSION.size + size_bytes
        if name not in _CACHES:
            extensions[name] = index[at - size_bytes : at]
    if at != len(index) - hash_bytes:
        raise ValueError
    return entries, extensions


def _join(
    shared: list[tuple[bytes, bytes]], own: list[tuple[bytes, bytes]], bitmaps: bytes
) -> list[tuple[bytes, bytes]]:
    """Two bitmaps say which shared entries are deleted, and which the first of `own` replace."""
    if not bitmaps:
        return shared + own
    second_at = _BITMAP.size + 8 * _BITMAP.unpack_from(bitmaps)[1] + 4
    deleted = set(_set_bits(bitmaps, len(shared)))
    replaced = list(_set_bits(bitmaps[second_at:], len(shared)))
    for place, (_, value) in zip(replaced, own[: len(replaced)], strict=True):
        shared[place] = shared[place][0], value
    return [it for place, it in enumerate(shared) if place not in deleted] + own[len(replaced) :]


def _set_bits(bitmap: bytes, limit: int) -> Iterator[int]:
    """In git's EWAH form, a marker word counts a run of equal words, and the plain ones after."""
    words = struct.unpack_from(f">{_BITMAP.unpack_from(bitmap)[1]}Q", bitmap, _BITMAP.size)
    at = place = 0
    while at < len(words):
        run, plain = 64 * (words[at] >> 1 & 0xFFFFFFFF), words[at] >> 33
        if words[at] & 1:
            yield from range(place, min(place + run, limit))
        place += run
        for word in words[at + 1 : at + 1 + plain]:
            yield from (place + bit for bit in range(64) if word >> bit & 1)
            place += 64
        at += 1 + plain
