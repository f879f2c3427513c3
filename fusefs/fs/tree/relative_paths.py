"""Paths from the top of a tree, with no leading slash."""

import posixpath
from collections.abc import Iterator


def from_top(path: bytes) -> bytes:
    """As a diff has it: the top is "." there."""
    return posixpath.normpath(b"/" + path.lstrip(b"/"))[1:] or b"."


def ancestors(path: bytes) -> Iterator[bytes]:
    """From "a/b/c" come "a/b", "a" and the empty path of the top."""
    while path:
        path = path.rpartition(b"/")[0]
        yield path


def folders_above(path: bytes) -> Iterator[bytes]:
    """From the top down, short of the root."""
    end = 0
    while (end := path.find(b"/", end + 1)) > 0:
        yield path[:end]


def below(path: bytes, top: bytes) -> bytes | None:
    """The rest of a path that lies in `top`, which is empty for `top` itself. "." is the root."""
    if top == b".":
        return b"" if path == top else path
    return path[len(top) + 1 :] if (path + b"/").startswith(top + b"/") else None
