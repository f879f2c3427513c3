"""What a merge must know of version control: a repository's files make sense only together."""

import re
import struct

_REPOSITORY = re.compile(rb"(?:[^/]+/)*?\.(?:git|hg|jj|svn|bzr)(?=/|\Z)")
_GIT = rb"(?:[^/]+/)*?\.git/(?:(?:modules/.+|worktrees/[^/]+)/)?"
_INDEX = re.compile(_GIT + rb"index", re.DOTALL)
_OBJECT = re.compile(_GIT + rb"(?:objects/(?:[0-9a-f]{2}|pack)(?:/[^/]+)?|sharedindex\.\w+)")
_FETCH_HEAD = re.compile(_GIT + rb"FETCH_HEAD")

_HEADER = struct.Struct(">4sII")
_EXTENSION = struct.Struct(">4sI")
_CACHES = (b"TREE", b"UNTR", b"FSMN", b"EOIE", b"IEOT")
_MODE_AT, _HASH_AT = 24, 40
_IS_EXTENDED = 0x40


def repository_of(path: bytes) -> bytes | None:
    """The outermost `.git`, or the like, that a path is or lies in."""
    match = _REPOSITORY.match(path)
    return match[0] if match else None


def is_index(path: bytes) -> bool:
    return path.endswith(b"/index") and bool(_INDEX.fullmatch(path))


def is_object(path: bytes) -> bool:
    """One is named after its content, so adding it changes no history."""
    return bool(_OBJECT.fullmatch(path))


def is_fetch_head(path: bytes) -> bool:
    """An editor that polls the remote rewrites it, even if nothing is fetched."""
    return path.endswith(b"/FETCH_HEAD") and bool(_FETCH_HEAD.fullmatch(path))


def staged(index: bytes) -> list[bytes] | None:
    """What a git index says, less what it only caches. None if it is not understood."""
    for hash_bytes in (20, 32):
        try:
            return _parse(index, hash_bytes)
        except (ValueError, IndexError, struct.error):
            continue
    return None


def _parse(index: bytes, hash_bytes: int) -> list[bytes]:
    magic, version, count = _HEADER.unpack_from(index)
    if magic != b"DIRC" or version not in (2, 3, 4):
        raise ValueError
    found, at = [], _HEADER.size
    for _ in range(count):
        flags_at = at + _HASH_AT + hash_bytes
        name_at = flags_at + (4 if index[flags_at] & _IS_EXTENDED else 2)
        if version == 4:  # A number says how much of the name before it to drop.
            while index[name_at] & 0x80:
                name_at += 1
            name_at += 1
        end = index.index(0, name_at)
        found.append(index[at + _MODE_AT : at + _MODE_AT + 4] + index[at + _HASH_AT : end])
        at = end + 1 if version == 4 else at + (end - at + 8) // 8 * 8
    while at < len(index) - hash_bytes:
        name, size_bytes = _EXTENSION.unpack_from(index, at)
        end = at + _EXTENSION.size + size_bytes
        if name not in _CACHES:
            found.append(index[at:end])
        at = end
    if at != len(index) - hash_bytes:
        raise ValueError
    return found
