"""What fsspec's globs, lists, trailing slashes and depths name, and where each of them goes.

`fs` is the file system of the sources: an image, or the host for `put`.
"""

import errno
import os
import posixpath
import re
from collections.abc import Iterable
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.utils import glob_translate, stringify_path

from fusefs.patterns import without_backtracking

Pair = tuple[str, str]


def is_list(paths: Any) -> bool:
    return not isinstance(paths, str | os.PathLike)


def is_pattern(fs: Any, path: str) -> bool:
    """A name that exists means itself, so that "a[1]" is never taken for "a1"."""
    return has_magic(path) and not fs.lexists(path)


def glob(fs: Any, path: str, maxdepth: int | None = None, **options: Any) -> Any:
    """As fsspec's own, whose time grows exponentially with the number of stars."""
    pattern, slash = fs._strip_protocol(path), "/" * path.endswith("/")
    expression = glob_translate(pattern + slash) if has_magic(pattern) else ""
    bare = re.sub(r"(?s)\A\(\?s:(.*)\)\\[Zz]\Z", r"\1\\Z", expression)
    matcher = without_backtracking(re.compile(bare, re.DOTALL))
    if isinstance(matcher, re.Pattern):
        return AbstractFileSystem.glob(fs, path, maxdepth, **options)
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    parts = pattern.split("/")
    first = next(index for index, part in enumerate(parts) if has_magic(part))
    depth: int | None = len(parts) - first
    if "**" in parts:
        depth = maxdepth and parts.index("**") - first + maxdepth
    has_detail, options = options.pop("detail", False), {"withdirs": True, **options}
    found = fs.find("/".join(parts[:first]) + "/", maxdepth=depth, detail=True, **options)
    marks_folders = bool(slash) or parts[-1] == "**"
    matches = {
        name: info
        for name, info in sorted(found.items())
        if matcher.match(name + "/" * (marks_folders and info["type"] == "directory"))
    }
    return matches if has_detail else list(matches)


def missing(path: object) -> OSError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def expand(
    fs: Any, paths: Any, recursive: bool, maxdepth: int | None, *, enters_links: bool = True
) -> list[str]:
    """Sorted, so that a folder comes before what it holds."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    found: set[str] = set()
    for path in map(fs._strip_protocol, paths if is_list(paths) else [paths]):
        tops, depth = [path], maxdepth
        if is_pattern(fs, path):
            tops, depth = glob(fs, path, maxdepth), maxdepth and maxdepth - 1
        elif recursive and not fs.lexists(path):
            raise missing(path)
        found.update(tops)
        for top in tops if recursive and depth != 0 else ():
            if is_folder(fs, top, enters_links):
                found.update(fs.find(top, maxdepth=depth, withdirs=True))
    if not found:
        raise missing(paths)
    return sorted(found)


def is_folder(fs: Any, path: str, enters_links: bool) -> bool:
    return bool(fs.isdir(path) and (enters_links or not fs.info(path)["islink"]))


def pairs(
    fs: Any,
    sources: Any,
    target_fs: Any,
    targets: Any,
    recursive: bool,
    maxdepth: int | None,
    *,
    moves: bool = False,
) -> list[Pair]:
    """Each file and folder to copy or move, with its new name. No two files get the same one."""
    enters_links = not moves
    if is_list(sources) and is_list(targets):
        found = [
            (name, _rebased(name, source, target))
            for source, target in zipped(fs, sources, target_fs, targets)
            for name in [source, *(_below(fs, source, maxdepth, enters_links) if recursive else ())]
        ]
    else:
        names = expand(fs, sources, recursive, maxdepth, enters_links=enters_links)
        if not is_list(sources) and (not recursive or maxdepth is not None):
            names = [name for name in names if not is_folder(fs, name, enters_links)]
        if is_list(targets):
            found = zipped(fs, names, target_fs, targets)
        elif is_list(sources):
            found = into(names, target_fs._strip_protocol(targets))
        else:
            base = fs._strip_protocol(sources)
            if is_pattern(fs, base):
                base = _folder_of(expand(fs, base, False, maxdepth) if moves else names)
            elif _goes_inside(fs, sources, target_fs, targets):
                base = posixpath.dirname(base)
            target = target_fs._strip_protocol(targets)
            found = [(name, _rebased(name, base, target)) for name in names]
    found = list(dict.fromkeys(found))
    taken: dict[str, str] = {}
    for source, target in found:
        other = taken.setdefault(posixpath.normpath(target), source)
        if other != source and not (fs.isdir(source) and fs.isdir(other)):
            raise target_taken(source, target)
    return found


def zipped(fs: Any, sources: Iterable[Any], target_fs: Any, targets: Iterable[Any]) -> list[Pair]:
    old = [fs._strip_protocol(path) for path in sources]
    new = [target_fs._strip_protocol(path) for path in targets]
    if len(old) != len(new):
        raise ValueError(f"{len(old)} sources cannot go to {len(new)} targets: give one for each")
    return list(zip(old, new, strict=True))


def into(names: Iterable[str], folder: str) -> list[Pair]:
    return [(name, posixpath.join(folder, posixpath.basename(name))) for name in names]


def target_taken(source: str, target: str) -> OSError:
    reason = "the target is another source, or another's target: give each a name of its own"
    return OSError(errno.EEXIST, reason, source, None, target)


def ends_in_slash(path: Any) -> bool:
    return bool(stringify_path(path).endswith("/"))


def _folder_of(names: list[str]) -> str:
    return posixpath.commonpath(names) if len(names) > 1 else posixpath.dirname("".join(names))


def _goes_inside(fs: Any, source: Any, target_fs: Any, target: Any) -> bool:
    means_contents = ends_in_slash(source) and fs.isdir(source)
    return not means_contents and (ends_in_slash(target) or target_fs.isdir(target))


def _below(fs: Any, path: str, maxdepth: int | None, enters_links: bool) -> list[str]:
    if not is_folder(fs, path, enters_links):
        return []
    found: list[str] = fs.find(path, maxdepth=maxdepth, withdirs=True)
    return found


def _rebased(path: str, base: str, target: str) -> str:
    rest = path.removeprefix(base).lstrip("/")
    if ".." in rest.split("/"):
        raise OSError(errno.EINVAL, "it would land outside the target: name it without '..'", path)
    return posixpath.join(target, rest) if rest else target
