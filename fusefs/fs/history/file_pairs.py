"""A diff as a patch sees it: files before and after, with a renamed folder taken file by file."""

from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from fusefs.fs.tree.diff import PathChange
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.prefixes import TOP
from fusefs.fs.tree.resolve import Finder, find
from fusefs.fs.tree.walk import Walk

_PATHS_PER_STEP = 256


class File(NamedTuple):
    path: bytes
    number: int


class BeforeAndAfter(NamedTuple):
    old: File | None
    new: File | None


def pairs(
    old: ImageTree, new: ImageTree, changes: Iterable[PathChange]
) -> Generator[None, None, list[BeforeAndAfter]]:
    """All but folders, by path. Both ends of a rename are one pair, if nothing else had either."""
    before: dict[bytes, File] = {}
    after: dict[bytes, File] = {}
    sides = (Finder(old), before), (Finder(new), after)
    for count, path in enumerate(_touched(old, new, changes)):
        if not count % _PATHS_PER_STEP:
            yield
        for finder, side in sides:
            if (inode := finder.find(path)) and not inode.is_directory:
                side[path] = File(path, inode.number)
    gone = {file.number: path for path, file in before.items() if path not in after}
    found = [
        BeforeAndAfter(
            before.pop(path if path in before else gone.pop(file.number, b""), None), file
        )
        for path, file in after.items()
    ]
    found += [BeforeAndAfter(file, None) for file in before.values()]
    return sorted(found, key=lambda pair: pair.new or pair.old or ())


def _touched(old: ImageTree, new: ImageTree, changes: Iterable[PathChange]) -> Iterator[bytes]:
    for change in changes:
        yield change.path
        if change.old_path:
            yield change.old_path
            for tree, top in ((old, change.old_path), (new, change.path)):
                if node := find(tree, top):
                    walk = Walk(tree, node, TOP.below(top))
                    yield from (walk.path for _ in walk)
