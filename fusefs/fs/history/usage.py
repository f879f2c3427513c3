"""What each path takes of the image: in its tree as it is now, and in history alone."""

import errno
from collections import defaultdict
from collections.abc import Generator
from typing import TypedDict

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage
from fusefs.fs.history.held_space import settle
from fusefs.fs.history.versions import NEVER_THERE, TreePath
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind
from fusefs.fs.tree.image import ImageTree, Locator, frozen
from fusefs.fs.tree.relative_paths import ancestors, below
from fusefs.fs.tree.resolve import find
from fusefs.jobs import paced
from fusefs.storage import NO_PAGE, BTree, PageId, target_of

_ITEMS_PER_STEP = 512
_LIVE, _HISTORY = range(2)


class PathUsage(TypedDict):
    path: bytes
    live_bytes: int
    history_bytes: int


def usage(fs: FileSystem, place: TreePath, depth: int) -> Generator[None, None, list[PathUsage]]:
    """The place itself, and then what lies up to `depth` names below it, largest first."""
    yield from settle(fs)
    tally, records = _Tally(fs, place, depth), lineage.every_tree(fs)
    others = [it for it in records if it.key != place.tree.record.key]
    others.sort(key=lambda record: not lineage.is_live(record))
    with frozen(fs, place.tree) as present, lineage.in_turn(fs, others, present.stored) as pairs:
        nothing = fs.store.tree(NO_PAGE, roots.FILES)
        if place.path == b"." or find(ImageTree(present), place.path):
            tally.sizes[b""] = [0, 0]
        yield from paced(tally.add(nothing, present, present), _ITEMS_PER_STEP)
        for previous, tree in pairs:
            yield from paced(tally.add(previous, tree, present), _ITEMS_PER_STEP)
            yield
    if not tally.sizes:
        raise OSError(errno.ENOENT, NEVER_THERE)
    return tally.rows()


class _Blocks:
    """A set of PageIds, at about a bit each."""

    def __init__(self) -> None:
        self._words: defaultdict[int, int] = defaultdict(int)

    def __contains__(self, page_id: PageId) -> bool:
        return bool(self._words.get(page_id >> 10, 0) >> (page_id & 1023) & 1)

    def add(self, page_id: PageId) -> None:
        self._words[page_id >> 10] |= 1 << (page_id & 1023)


class _Tally:
    """A block counts once: for the oldest live file that has it, or else for its newest past."""

    def __init__(self, fs: FileSystem, place: TreePath, depth: int) -> None:
        self.sizes: dict[bytes, list[int]] = {}  # By the path below the place.
        self._store, self._place, self._depth = fs.store, place, max(0, min(depth, 1 << 30))
        self._counted, self._live_elsewhere = _Blocks(), _Blocks()

    def add(
        self, previous: BTree, tree: FileTree, present: FileTree
    ) -> Generator[None, None, None]:
        """A leaf is shared out among its items. A copy of one, among those that it changed."""
        column = _LIVE if tree is present or lineage.is_live(tree.record) else _HISTORY
        locator, leaf, end = Locator(tree), NO_PAGE, b""
        shares: list[tuple[list[int] | None, int]] = []
        for number, group in lineage.new_items(previous, tree.stored):
            sizes = self._sizes_of(locator, number, tree, present)
            for key, value in group:
                if key >= end:
                    self._share_out(leaf, shares, column)
                    node, end = tree.stored.leaf(key)
                    leaf, shares = node.page_id, []
                shares.append((sizes, len(key) + len(value)))
                if key[8] == items.EXTENT:
                    self._add_block(target_of(value), sizes, column, is_present=tree is present)
                yield
        self._share_out(leaf, shares, column)

    def rows(self) -> list[PathUsage]:
        totals: defaultdict[bytes, list[int]] = defaultdict(lambda: [0, 0])
        for path, sizes in self.sizes.items():
            for each in (path, *ancestors(path)) if any(sizes) or not path else ():
                totals[each][_LIVE] += sizes[_LIVE]
                totals[each][_HISTORY] += sizes[_HISTORY]
        top = self._place.path
        stem = b"" if top == b"." else top + b"/"
        whole = top, totals.pop(b"", [0, 0])
        found = sorted(totals.items(), key=lambda item: (-sum(item[1]), item[0]))
        return [
            PathUsage(path=path, live_bytes=sizes[_LIVE], history_bytes=sizes[_HISTORY])
            for path, sizes in (whole, *((stem + path, sizes) for path, sizes in found))
        ]

    def _sizes_of(
        self, locator: Locator, number: int, tree: FileTree, present: FileTree
    ) -> list[int] | None:
        """None if the inode lies outside the place. What a branch adds lies in `.branches`."""
        stem = b""
        if tree is not present and lineage.is_live(tree.record):
            if present.kind is not Kind.MAIN:
                return None
            stem = lineage.label(tree.record)
        for path in locator.paths(number) or [b""]:  # An open file may have no name left.
            rest = below((stem + path).rstrip(b"/") or b".", self._place.path)
            if rest is not None:
                shown = b"/".join(rest.split(b"/", self._depth)[: self._depth])
                return self.sizes.setdefault(shown, [0, 0])
        return None

    def _add_block(
        self, block: PageId, sizes: list[int] | None, column: int, *, is_present: bool
    ) -> None:
        if sizes is None:
            if column == _LIVE:
                self._live_elsewhere.add(block)
        elif block not in self._counted and (is_present or block not in self._live_elsewhere):
            self._counted.add(block)
            sizes[column] += self._store.stored_bytes(block)

    def _share_out(
        self, leaf: PageId, shares: list[tuple[list[int] | None, int]], column: int
    ) -> None:
        if shares and leaf not in self._counted:
            self._counted.add(leaf)
            ratio = self._store.stored_bytes(leaf) / sum(weight for _, weight in shares)
            for sizes, weight in shares:
                if sizes is not None:
                    sizes[column] += round(weight * ratio)
