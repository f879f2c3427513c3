"""Whether two files, or two paths with all below them, are the same.

The type, mode, owner, xattrs and bytes count. Times, hard links and holes do not. Neither tree may
change meanwhile.
"""

import stat
from collections.abc import Generator, Iterable, Iterator
from heapq import merge
from typing import Any

from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import MAX_INLINE_BYTES
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes
from fusefs.fs.tree.protocol import M, N, Range, Tree
from fusefs.fs.tree.resolve import Finder, find
from fusefs.fs.tree.walk import Both, Pair, Walk

Answer = Generator[None, None, bool]
Probes = Iterator[bool]  # One for each little piece of work: whether it found a difference.

_PROBES_PER_STEP = 32
_EXTENTS_PER_PROBE = 64
_PROBE_BYTES = 64 << 10


def same(old: Tree[N], before: N, new: Tree[M], after: M) -> Answer:
    """Leaving aside what a folder holds."""
    return not (yield from differs(probe(old, before, new, after)))


def has_same_data(old: Tree[N], before: N, new: Tree[M], after: M) -> Answer:
    """Only the type, and the bytes, the target or the device. It yields at each probe."""
    return not (yield from differs(_probe_data(old, before, new, after), 1))


def same_at(old: Tree[N], new: Tree[M], path: bytes) -> Answer:
    """With all that lies below the path. An image's trees must have no waiting changes.

    Walking the path costs its size. Within one image, following the trees' differences costs the
    change between them. Either may be far the smaller, so they take turns until one knows.
    """
    before, after = find(old, path), find(new, path)
    if not (before and after):
        return before is None and after is None
    probes = _by_walking(old, before, new, after)
    if before.number == after.number and (images := _in_one_image(old, new)):
        probes = map(any, zip(probes, _by_changes(*images, path), strict=False))
    return not (yield from differs(probes))


def probe(
    old: Tree[N], before: N, new: Tree[M], after: M, ranges: Iterable[Range] | None = None
) -> Probes:
    """The work of `same`. `ranges`, in order, say that the data is equal elsewhere."""
    is_alike = (before.mode, before.uid, before.gid) == (after.mode, after.uid, after.gid)
    if is_alike and old.xattrs(before) == new.xattrs(after):
        return _probe_data(old, before, new, after, ranges)
    return iter((True,))


def _probe_data(
    old: Tree[N], before: N, new: Tree[M], after: M, ranges: Iterable[Range] | None = None
) -> Probes:
    if stat.S_IFMT(before.mode) != stat.S_IFMT(after.mode):
        yield True
    elif not stat.S_ISREG(before.mode):
        yield (old.target(before), old.device(before)) != (new.target(after), new.device(after))
    elif before.size != after.size:
        yield True
    elif before.size and (marks := (_hollow_mark(before), _hollow_mark(after))) != (0, 0):
        yield marks[0] != marks[1]
    else:
        size, done = before.size, 0
        for start, length in _in_doubt(old, before, new, after) if ranges is None else ranges:
            yield False
            end = min(size, start + length)
            for offset in range(max(start, done), end, _PROBE_BYTES):
                count = min(_PROBE_BYTES, end - offset)
                yield old.read(before, offset, count) != new.read(after, offset, count)
            done = max(done, end)


def _hollow_mark(node: object) -> int:
    """A file whose data is not stored is known to equal only itself."""
    return node.rdev if isinstance(node, Inode) and node.is_hollow else 0


def _in_one_image(old: Tree[Any], new: Tree[Any]) -> tuple[ImageTree, ImageTree] | None:
    if isinstance(old, ImageTree) and isinstance(new, ImageTree) and old.is_beside(new):
        return old, new
    return None


def unshared_ranges(old: ImageTree, before: Inode, new: ImageTree, after: Inode) -> Iterator[Range]:
    """Where two stored files' bytes may differ, in order. Empty ranges mark pauses."""
    if before.inline != after.inline:
        yield 0, MAX_INLINE_BYTES
    mine, theirs = old.extents(before), new.extents(after)
    first, second, count = next(mine, None), next(theirs, None), 0
    while first or second:
        if first == second:
            first, second, count = next(mine, None), next(theirs, None), count + 1
            if not count % _EXTENTS_PER_PROBE:
                yield 0, 0
        elif first and (not second or first.start <= second.start):
            yield first.start, first.end - first.start
            first = next(mine, None)
        elif second:
            yield second.start, second.end - second.start
            second = next(theirs, None)


def _in_doubt(old: Tree[Any], before: Any, new: Tree[Any], after: Any) -> Iterable[Range]:
    images = _in_one_image(old, new)
    if images and images[0].is_stored(before) and images[1].is_stored(after):
        return unshared_ranges(images[0], before, images[1], after)
    return merge(old.ranges(before), new.ranges(after))


def differs(probes: Probes, per_step: int = _PROBES_PER_STEP) -> Answer:
    for count, is_found in enumerate(probes, 1):
        if is_found:
            return True
        if not count % per_step:
            yield
    return False


def _by_walking(old: Tree[N], before: N, new: Tree[M], after: M) -> Probes:
    yield from probe(old, before, new, after)
    for first, second in Walk(Both(old, new), Pair(before, after)):
        yield first is None or second is None
        if first and second:
            yield from probe(old, first, new, second)


def _by_changes(old: ImageTree, new: ImageTree, top: bytes) -> Probes:
    within = b"".join(name + b"/" for name in top.split(b"/") if name not in (b"", b"."))
    locators, finders = (Locator(old.files), Locator(new.files)), (Finder(old), Finder(new))
    for number, _ in differing_inodes(old.files.stored, new.files.stored):
        yield False
        for path in {path for locator in locators for path in locator.paths(number)}:
            if (path + b"/").startswith(within):
                before, after = (finder.find(path) for finder in finders)
                yield before is None or after is None
                if before and after and before.number == after.number:
                    yield from probe(old, before, new, after)
                elif before and after:
                    yield from _by_walking(old, before, new, after)
