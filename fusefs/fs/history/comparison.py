"""Whether a path holds the same thing in two stored trees. As for diff, times do not count.

Walking the path costs its size, and following the trees' differences costs the change between
them. Either may be far the smaller, so the two take turns, and the first to know answers.
"""

import stat
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import groupby, zip_longest

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.history.file_pairs import find, has_same_items
from fusefs.fs.posix import content, links, paths
from fusefs.fs.records import items
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import MAX_INLINE_BYTES

Answer = Generator[None, None, bool]

_STEPS_PER_TURN = 32
_EXTENTS_PER_STEP = 64
_COMPARE_BYTES = 64 << 10


def differs(old: FileTree, new: FileTree, path: bytes) -> Answer:
    """The path is from the top, and the trees must not change meanwhile."""
    before, after = find(old, path), find(new, path)
    if not (before and after):
        return before is not after
    walk, changes = _by_walking(old, before, new, after), _by_changes(old, new, path)
    with closing(walk), closing(changes):
        while True:
            for method in (walk, changes) if before.number == after.number else (walk,):
                try:
                    for _ in range(_STEPS_PER_TURN):
                        next(method)
                except StopIteration as stop:
                    return bool(stop.value)
            yield


def inode_differs(old: FileTree, before: Inode, new: FileTree, after: Inode) -> Answer:
    """Leaving aside what a folder holds."""
    if (before.mode, before.uid, before.gid, before.rdev, before.xattr_bytes) != (
        after.mode,
        after.uid,
        after.gid,
        after.rdev,
        after.xattr_bytes,
    ):
        return True
    if before.xattr_bytes and not has_same_items(old, before, new, after, items.XATTR):
        return True
    if not stat.S_ISREG(before.mode):
        return before.inline != after.inline
    if before.size != after.size:
        return True
    for start, end in _unshared_ranges(old, before, new, after):
        yield
        for offset in range(start, end, _COMPARE_BYTES):
            size = min(_COMPARE_BYTES, end - offset)
            data = bytes(content.read(old, before, offset, size))
            if data != bytes(content.read(new, after, offset, size)):
                return True
    return False


def entries_of(tree: FileTree, number: int) -> Iterator[tuple[bytes, int]]:
    for key, value in tree.stored.items(*items.kind_range(number, items.ENTRY)):
        yield key[items.PREFIX.size :], items.decode_entry(value)[0]


def _by_walking(old: FileTree, before: Inode, new: FileTree, after: Inode) -> Answer:
    stack, seen = [(before, after)], set()
    if (yield from inode_differs(old, before, new, after)):
        return True
    while stack:
        before, after = stack.pop()
        if before.size != after.size:
            return True
        if not before.is_directory or before.number in seen:  # Only damage makes a cycle.
            continue
        seen.add(before.number)
        for first, second in zip_longest(
            entries_of(old, before.number), entries_of(new, after.number)
        ):
            if not (first and second and first[0] == second[0]):
                return True
            children = old.inode(first[1]), new.inode(second[1])
            if (yield from inode_differs(old, children[0], new, children[1])):
                return True
            if children[0].is_directory:
                stack.append(children)
            yield
    return False


def _by_changes(old: FileTree, new: FileTree, top: bytes) -> Answer:
    within = b"/" if top == b"." else b"/%s/" % top
    differences = old.stored.differences(new.stored)
    for number, _ in groupby(differences, lambda item: items.split_key(item[0])[0]):
        yield
        for path in {*_paths_of(old, number), *_paths_of(new, number)}:
            if (path + b"/").startswith(within):
                before, after = find(old, path), find(new, path)
                if not (before and after):
                    return True
                compare = inode_differs if before.number == after.number else _by_walking
                if (yield from compare(old, before, new, after)):
                    return True
    return False


def _paths_of(tree: FileTree, number: int) -> Iterator[bytes]:
    if inode := tree.find(number):
        for directory, name in links.names_of(tree, inode):
            yield paths.path_of(tree, directory).rstrip(b"/") + b"/" + name


def _unshared_ranges(
    old: FileTree, before: Inode, new: FileTree, after: Inode
) -> Iterator[tuple[int, int]]:
    """Where two files' bytes may differ. An empty range now and then marks a step."""
    if before.inline != after.inline:
        yield 0, MAX_INLINE_BYTES
    mine, theirs = _extents(old, before), _extents(new, after)
    first, second, count = next(mine, None), next(theirs, None), 0
    while first or second:
        if first == second:
            first, second, count = next(mine, None), next(theirs, None), count + 1
            if not count % _EXTENTS_PER_STEP:
                yield 0, 0
        elif first and (not second or first.end <= second.end):
            yield first[:2]
            first = next(mine, None)
        elif second:
            yield second[:2]
            second = next(theirs, None)


def _extents(tree: FileTree, inode: Inode) -> Iterator[items.Extent]:
    if inode.mapped_bytes:
        for item in tree.stored.items(*items.kind_range(inode.number, items.EXTENT)):
            yield items.decode_extent(*item)
