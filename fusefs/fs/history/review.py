"""A diff as a person reads it: chosen paths, as names, a summary or the files themselves."""

import errno
import json
import os
import stat
from collections import Counter
from contextlib import ExitStack, closing
from itertools import chain
from typing import Literal, NotRequired, TypedDict, cast

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import file_pairs
from fusefs.fs.history.file_pairs import BeforeAndAfter
from fusefs.fs.history.folding import Folding
from fusefs.fs.history.lazy_pairs import comparable
from fusefs.fs.history.locate import named_tree
from fusefs.fs.history.selection import Selection
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.diff import PathChange, changes
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.same import unshared_ranges
from fusefs.jobs import Output, Steps

_READ_BYTES = 512 << 10
_MAX_COUNTED_BYTES = 8 << 20  # A summary counts no lines of a larger file.
_LEAST_FOLDED = 10
_CHANGES_PER_STEP = 256


class ChangeFacts(TypedDict):
    """A PathChange, as a command's result holds it."""

    status: Literal["A", "D", "M", "R"]
    path: bytes
    old_path: bytes | None
    old_mode: int | None
    new_mode: int | None


class SummaryRow(ChangeFacts):
    files: int


class Review(TypedDict):
    changes: list[ChangeFacts]
    left_out: int
    deletions_left_out: int
    summary: NotRequired[list[SummaryRow]]  # For "stat".


def diff(fs: FileSystem, old: bytes, new: bytes | None) -> Steps[list[ChangeFacts]]:
    """The whole of it, between two snapshots or branches. None is the main tree."""
    found = []
    with ExitStack() as stack:
        for change in changes(*(yield from _named_pair(fs, stack, old, new))):
            if change:
                found.append(_as_dict(change))
            else:
                yield None
    return found


def review(
    fs: FileSystem,
    old: bytes,
    new: bytes | None,
    paths: list[bytes],
    excludes: list[bytes],
    view: str,
) -> Steps[Review]:
    """A part of a diff. For "stat" and "patch" it outputs the files too, as `_output` does.

    For "names" it outputs the changes as they come, in JSON lists, and returns none of them.
    The other views return only what their readers use, since a deep tree's paths cost its square.
    """
    selection = Selection(paths, excludes)
    with ExitStack() as stack:
        before, after = yield from _named_pair(fs, stack, old, new)
        for given, path in zip(paths, selection.paths, strict=True):
            if not (find(before, path) or find(after, path)):
                remedy = "give a path from the top of the tree, as `fusefs diff` prints them"
                raise OSError(errno.ENOENT, f"neither tree has this path: {remedy}", given)
        taken: dict[tuple[str, bytes], PathChange] = {}
        counted: list[PathChange] = []
        folding = Folding(_LEAST_FOLDED)
        left_out: Counter[str] = Counter()
        with closing(changes(before, after)) as steps:
            for change in chain(steps, [None]):
                if change is None and taken and view == "names":
                    yield Output(json.dumps([*taken.values()], default=os.fsdecode).encode())
                    taken.clear()
                elif change is None:
                    yield None
                elif not selection.takes(change):
                    left_out[change.status] += 1
                elif view == "stat":
                    folding.add(change)
                    counted.append(change._replace(path=b"", old_path=None))
                else:
                    taken[change.status, change.path] = change
                    if view == "patch" and change.status in "AD":  # It implies its folder.
                        taken.pop((change.status, change.path.rpartition(b"/")[0]), None)
        chosen = counted or [*taken.values()]
        result: Review = {
            "changes": (yield from _as_dicts(chosen)),
            "left_out": left_out.total(),
            "deletions_left_out": left_out["D"],
        }
        if view == "stat":
            result["summary"] = yield from _summary(before, after, folding.rows())
        elif view == "patch":
            for pair in (yield from file_pairs.pairs(before, after, chosen)):
                if any(file and selection.takes_path(file.path) for file in pair):
                    yield from _output(before, after, pair, None)
        return result


def _named_pair(
    fs: FileSystem, stack: ExitStack, old: bytes, new: bytes | None
) -> Steps[tuple[ImageTree, ImageTree]]:
    trees = named_tree(fs, old), fs.main if new is None else named_tree(fs, new)
    before, after = yield from comparable(fs, stack, *trees)
    return ImageTree(before), ImageTree(after)


def _as_dicts(found: list[PathChange]) -> Steps[list[ChangeFacts]]:
    dicts: list[ChangeFacts] = []
    for start in range(0, len(found), _CHANGES_PER_STEP):
        dicts += map(_as_dict, found[start : start + _CHANGES_PER_STEP])
        yield None
    return dicts


def _as_dict(change: PathChange) -> ChangeFacts:
    return cast(ChangeFacts, change._asdict())


def _summary(
    old: ImageTree, new: ImageTree, folded: list[tuple[PathChange, int]]
) -> Steps[list[SummaryRow]]:
    kept = [change for change, _ in folded]
    edited = {(change.status == "D", change.path) for change in kept if change.status != "R"}
    for pair in (yield from file_pairs.pairs(old, new, kept)):
        if (file := pair.new or pair.old) and (not pair.new, file.path) in edited:
            yield from _output(old, new, pair, _MAX_COUNTED_BYTES)
    return [{**_as_dict(change), "files": files} for change, files in folded]


def _output(
    old: ImageTree, new: ImageTree, pair: BeforeAndAfter, max_bytes: int | None
) -> Steps[None]:
    """A JSON object, and then if its `has_data` is true the old bytes and the new ones."""
    trees = (old, new)
    inodes = [
        file and tree.files.inode(file.number) for tree, file in zip(trees, pair, strict=True)
    ]
    before, after = inodes
    is_same = bool(
        before
        and after
        and stat.S_IFMT(before.mode) == stat.S_IFMT(after.mode)
        and before.size == after.size
    )
    for _, length in unshared_ranges(old, before, new, after) if before and after else ():
        if not (is_same := is_same and not length):
            break
        yield None
    is_small = max_bytes is None or all(inode.size <= max_bytes for inode in inodes if inode)
    if any(inode.is_hollow and inode.size for inode in inodes if inode):  # It has no data here.
        is_same = is_same and len({inode.rdev for inode in inodes if inode}) == 1
        if max_bytes is None and not is_same:
            return
        is_small = False
    sides = [
        {"path": os.fsdecode(file.path), "mode": inode.mode, "size": inode.size}
        if file and inode
        else None
        for file, inode in zip(pair, inodes, strict=True)
    ]
    has_data = is_small and not is_same
    yield Output(json.dumps({"sides": sides, "is_same": is_same, "has_data": has_data}).encode())
    for tree, inode in zip(trees, inodes, strict=True):
        if inode and has_data:
            yield from _data(tree, inode)


def _data(tree: ImageTree, inode: Inode) -> Steps[None]:
    if stat.S_ISLNK(inode.mode):
        yield Output(inode.inline)
        return
    for offset in range(0, inode.size, _READ_BYTES):
        yield Output(tree.read(inode, offset, min(_READ_BYTES, inode.size - offset)))
