"""`walk` and `glob`, as pathlib has them, and at any depth."""

import errno
import fnmatch
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePosixPath
from typing import Protocol, Self, TypeVar


class Walkable(Protocol):
    def __truediv__(self, name: str, /) -> Self: ...

    def is_dir(self) -> bool: ...


Path = TypeVar("Path", bound=Walkable)
Listing = Callable[[Path], list[tuple[str, int]]]
Step = tuple[Path, list[str], list[str]]

NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


def walk(
    listing: Listing[Path],
    top: Path,
    top_down: bool,
    on_error: Callable[[OSError], object] | None,
    follow_symlinks: bool,
) -> Iterator[Step[Path]]:
    stack: list[Path | Step[Path]] = [top]
    while stack:
        path = stack.pop()
        if isinstance(path, tuple):
            yield path
            continue
        try:
            found = listing(path)
        except OSError as error:
            if on_error:
                on_error(error)
            elif error.errno not in NOT_THERE:  # Damage must not pass for an empty folder.
                raise
            continue
        folders: list[str] = []
        files: list[str] = []
        for name, mode in found:
            (folders if _is_folder(path, name, mode, follow_symlinks) else files).append(name)
        if top_down:
            yield path, folders, files
        else:
            stack.append((path, folders, files))
        stack += [path / name for name in reversed(folders)]


def glob(listing: Listing[Path], top: Path, pattern: str, case_sensitive: bool) -> Iterator[Path]:
    parts = PurePosixPath(pattern).parts
    if not parts:
        raise ValueError(f"Unacceptable pattern: {pattern!r}")
    if pattern.startswith("/"):
        raise NotImplementedError("Non-relative patterns are unsupported")
    found: Iterator[Path] = iter([top] if top.is_dir() else [])
    for index, part in enumerate(parts, 1):
        folders_only = index < len(parts) or pattern.endswith("/")
        if part == "**":
            with_files = not folders_only and sys.version_info >= (3, 13)
            found = _descendants(listing, found, with_files)
            if "**" in parts[: index - 1]:  # Else each would multiply the ways to a path.
                found = _unique(found)
        elif part == "..":
            found = (path / ".." for path in found)
        else:
            flags = re.NOFLAG if case_sensitive else re.IGNORECASE
            found = _children(listing, found, part, flags, folders_only)
    return found


def _descendants(listing: Listing[Path], tops: Iterable[Path], with_files: bool) -> Iterator[Path]:
    for top in tops:
        for path, _, files in walk(listing, top, True, None, False):
            yield path
            if with_files:
                yield from (path / name for name in files)


def _children(
    listing: Listing[Path], folders: Iterable[Path], part: str, flags: int, folders_only: bool
) -> Iterator[Path]:
    matches = re.compile(fnmatch.translate(part), flags).match
    for folder in folders:
        for name, mode in _listing_if_there(listing, folder):
            if matches(name) and (not folders_only or _is_folder(folder, name, mode, True)):
                yield folder / name


def _listing_if_there(listing: Listing[Path], folder: Path) -> list[tuple[str, int]]:
    try:
        return listing(folder)
    except OSError as error:
        if error.errno not in NOT_THERE:
            raise
        return []


def _is_folder(folder: Walkable, name: str, mode: int, follow_symlinks: bool) -> bool:
    if follow_symlinks and stat.S_ISLNK(mode):
        return (folder / name).is_dir()
    return stat.S_ISDIR(mode)


def _unique(paths: Iterable[Path]) -> Iterator[Path]:
    seen = set()
    for path in paths:
        if path not in seen:
            seen.add(path)
            yield path
