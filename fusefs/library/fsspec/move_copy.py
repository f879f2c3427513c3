"""fsspec's `mv` and `copy` within an image. The caller makes each one transaction."""

import errno
import posixpath
import stat
from typing import Any

from fusefs.library.fsspec import paths
from fusefs.library.fsspec.paths import Pair
from fusefs.library.path import Path


def move(
    fs: Any, root: Path, sources: Any, targets: Any, recursive: bool, maxdepth: int | None
) -> None:
    """Only by renaming, so nothing is deleted that has not arrived, and a symlink stays one."""
    names = paths.expand(fs, sources, False, maxdepth) if sources != [] else []
    is_one = not paths.is_list(sources) and not paths.is_pattern(fs, fs._strip_protocol(sources))
    if maxdepth is not None:
        found = paths.pairs(fs, sources, fs, targets, recursive, maxdepth, moves=True)
        found = [pair for pair in found if not _is_folder(root / pair[0])]
        if not found:
            reason = "no file lies within that depth: give recursive=True, or a greater maxdepth"
            raise OSError(errno.EISDIR, reason, names[0])
    elif paths.is_list(targets):
        found = paths.zipped(fs, sources if paths.is_list(sources) else names, fs, targets)
    elif is_one:
        _move_one(root / names[0], root / fs._strip_protocol(targets), sources, targets)
        return
    elif paths.is_list(sources):
        found = paths.into(names, fs._strip_protocol(targets))
    else:
        found = paths.pairs(fs, sources, fs, targets, True, None, moves=True)
        matched = set(names)
        if not recursive and (extra := [name for name, _ in found if name not in matched]):
            reason = "the pattern matches a folder: give recursive=True, or a narrower pattern"
            raise OSError(errno.EISDIR, reason, posixpath.dirname(extra[0]))
    _move_all([(root / source, root / target) for source, target in _outermost(found)])


def copy(root: Path, found: list[Pair], *, skips_missing: bool) -> None:
    places = [(root / source, root / target) for source, target in found]
    read = {source.resolve() for source, _ in places if source.is_file()}
    entered = {source.parent for source, _ in places}
    for source, target in places:
        if _place(target) in read and source.resolve() != _place(target):
            raise paths.target_taken(str(source), str(target))
    for source, target in places:
        if source.is_symlink() and not source.is_file() and source not in entered:
            if _place(source) != _place(target):
                make_link(target, str(source.readlink()))
        elif not skips_missing or source.exists():
            copy_one(source, target)


def copy_one(source: Path, target: Path) -> None:
    if stat.S_ISDIR(source.stat().st_mode):
        target.mkdir(parents=True, exist_ok=True)
    elif not (target.exists() and target.samefile(source)):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        source.clone(target)


def make_link(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():
        path.unlink()
    path.symlink_to(text)


def _move_one(source: Path, target: Path, source_text: Any, target_text: Any) -> None:
    if paths.ends_in_slash(source_text) and _is_folder(source):
        _move_all([(source, target)])
        return
    is_into = paths.ends_in_slash(target_text) or target.is_dir()
    _rename(source, target / source.name if is_into and target != source else target)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """A folder joins one that is already there."""
    waiting = [(_place(source), _place(target)) for source, target in reversed(moves)]
    sources = {source for source, _ in waiting}
    arrived: set[Path] = set()
    emptied: list[Path] = []
    while waiting:
        source, target = waiting.pop()
        source.lstat()
        if source == target:
            continue
        if _is_folder(source) and target.is_dir():
            folder = target.resolve()
            if folder.is_relative_to(source):
                reason = "a folder cannot move into itself: choose a place outside it"
                raise OSError(errno.EINVAL, reason, str(source), None, str(target))
            if folder in sources:
                raise paths.target_taken(str(source), str(target))
            waiting += [(child, folder / child.name) for child in source.iterdir()]
            emptied.append(source)
            continue
        is_spoken_for = any(one in sources or one in arrived for one in (target, *target.parents))
        if is_spoken_for and target.exists(follow_symlinks=False):
            raise paths.target_taken(str(source), str(target))
        _rename(source, target)
        arrived.add(target)
    for folder in reversed(emptied):
        folder.rmdir()


def _rename(source: Path, target: Path) -> None:
    status = source.lstat()
    if _place(source) == _place(target):
        return
    if stat.S_ISLNK(status.st_mode) and source.resolve() == _place(target):
        reason = "a symlink cannot replace what it points to: choose another name"
        raise OSError(errno.EINVAL, reason, str(source), None, str(target))
    target.parent.mkdir(parents=True, exist_ok=True)
    if status.st_dev == target.parent.stat().st_dev:
        is_second_name = status.st_nlink > 1 and _has_inode(target, status.st_ino)
        if is_second_name and not stat.S_ISDIR(status.st_mode):
            source.unlink()  # rename(2) would leave both names.
        else:
            source.rename(target)
        return
    target.unlink(missing_ok=True)  # It lies in another branch.
    if stat.S_ISLNK(status.st_mode):
        target.symlink_to(source.readlink())
    else:
        source.clone(target)
    (source.rmtree if stat.S_ISDIR(status.st_mode) else source.unlink)()


def _outermost(found: list[Pair]) -> list[Pair]:
    """Less those that go along with their folder."""
    known = set(found)
    return [
        (source, target)
        for source, target in dict.fromkeys(found)
        if source == "/"
        or posixpath.basename(source) != posixpath.basename(target)
        or (posixpath.dirname(source), posixpath.dirname(target)) not in known
    ]


def _place(path: Path) -> Path:
    """One spelling for a name, whichever symlinks lead to its folder."""
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def _is_folder(path: Path) -> bool:
    return path.is_dir(follow_symlinks=False)


def _has_inode(path: Path, number: int) -> bool:
    return path.exists(follow_symlinks=False) and path.lstat().st_ino == number
