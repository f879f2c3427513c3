"""What a purge would remove, and where else the image has the same data."""

import stat
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from xxhash import xxh3_128_digest

from fusefs import databases
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import lineage, units
from fusefs.fs.history.held_space import settle
from fusefs.fs.history.purge.doomed import Doomed
from fusefs.fs.history.purge.pinned import Pinned
from fusefs.fs.history.selection import Selection
from fusefs.fs.posix import paths
from fusefs.fs.records import items
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.image import ImageTree, Link, Locator
from fusefs.fs.tree.relative_paths import folders_above
from fusefs.fs.tree.resolve import Finder, resolve
from fusefs.fs.tree.users import Users
from fusefs.jobs import paced
from fusefs.storage import BTree, PageId, target_of

_PIECES_PER_STEP = 256

Reason = Literal["link", "name", "blocks", "copy", "database", "git", "target"]


class Other(NamedTuple):
    """A path that stays, and has data that was to go."""

    path: bytes
    tree: TreeRecord  # The first that has it.
    reason: Reason


class PurgeSurvey:
    def __init__(self, fs: FileSystem, wanted: Sequence[bytes], users: Users) -> None:
        self.holders: dict[bytes, list[TreeRecord]] = {path: [] for path in wanted}
        self.others: list[Other] = []
        self.side_files: set[bytes] = set()  # Of the databases among the paths. They are to go too.
        self.open_paths: list[bytes] = []
        self.file_count = self.size_bytes = 0
        self.nameless_count = 0  # Files that are deleted but open, and so may be anything.
        self._fs, self._users = fs, users
        self._selection = Selection(wanted, ())
        self._doomed = Doomed(wanted, self._note)
        self._tops: set[int] = set()
        self._above: dict[int, Link | None] = {}  # The folders above those, and where they lie.
        self._blocks: dict[PageId, bool] = {}  # Whether each is freed.
        self._inline: Counter[bytes] = Counter()  # Small files' digests, with the bytes freed.
        self._files: set[int] = set()
        self._others: dict[bytes, Other] = {}
        self._likely: dict[bytes, Other] = {}  # Those that only their names tell of.

    def run(self) -> Generator[None, None, None]:
        """It reads all the metadata, since a block does not know who shares it."""
        fs, doomed = self._fs, self._doomed
        yield from settle(fs)
        pinned = Pinned(fs)
        with lineage.in_turn(fs, lineage.every_tree(fs)) as pairs:
            for previous, tree in pairs:
                yield from paced(doomed.move_to(previous, tree), _PIECES_PER_STEP)
                pinned.check(tree, doomed.matched)
                self._add(tree, doomed)
                yield from paced(self._find_likely(tree, doomed.outermost), _PIECES_PER_STEP)
                yield
        for tree in lineage.living(fs):
            self.nameless_count += len(tree.orphans & self._users.opened(tree))
        if not doomed.ever:
            return
        with lineage.in_turn(fs, lineage.every_tree(fs)) as pairs:
            for previous, tree in pairs:
                yield from paced(self._search(previous, tree), _PIECES_PER_STEP)
                yield
        for block, is_freed in self._blocks.items():
            self.size_bytes += fs.store.stored_bytes(block) if is_freed else 0
            if not block % _PIECES_PER_STEP:
                yield
        self.size_bytes += self._inline.total()
        self.file_count = len(self._files)
        self.others = [
            other
            for path, other in sorted(self._others.items())
            if self._others.keys().isdisjoint(folders_above(path))
        ]
        self.others[:0] = (it for path, it in self._likely.items() if path not in self._others)

    def _note(self, key: bytes, value: bytes) -> None:
        number, kind, _ = items.split_key(key)
        if kind == items.EXTENT:
            self._blocks[target_of(value)] = True
        elif kind == items.INODE and not (inode := Inode.decode(number, value)).is_directory:
            self._files.add(number)
            if digest := _digest_of(inode):
                self._inline[digest] = len(inode.inline)

    def _add(self, tree: FileTree, doomed: Doomed) -> None:
        for path in doomed.matched:
            self.holders[path].append(tree.record)
        for (folder, _), number in doomed.tops.items():
            self._tops.add(number)
            self._above |= {it.number: None for it in paths.ancestry(tree, tree.inode(folder))}
        if shown := self._fs.tree(tree.kind, tree.name) if doomed.gone else None:
            for number in sorted(self._users.opened(shown) & doomed.gone):
                self.open_paths.append(lineage.label(tree.record) + paths.path_of(tree, number)[1:])

    def _find_likely(self, tree: FileTree, matched: list[bytes]) -> Generator[None, None, None]:
        """A program keeps the same data there in a form of its own."""
        finder = Finder(ImageTree(tree))
        keepers = [pair for it in matched for pair in _keepers_of(it)]
        for path in matched:
            if (inode := finder.find(path)) and stat.S_ISLNK(inode.mode):
                with suppress(OSError):
                    behind = resolve(ImageTree(tree), path)
                    keepers += [(it, "target") for it in Locator(tree).paths(behind.number)]
            elif databases.database_of(path) == path:
                sides = units.database_files(path, tree)[1:]
                self.side_files.update(it for it in sides if not self._selection.takes_path(it))
            yield
        for path, reason in keepers:
            is_new = path not in self._likely and not self._selection.takes_path(path)
            if is_new and (inode := finder.find(path)) and inode.size:
                self._likely[path] = Other(path, tree.record, reason)
            yield

    def _search(self, previous: BTree, tree: FileTree) -> Generator[None, None, None]:
        locator, has_moved = Locator(tree), False
        for number, group in lineage.new_items(previous, tree.stored):
            reason: Reason | None = "name" if number in self._doomed.ever else None
            shared = []
            for key, value in group:
                if key[8] == items.EXTENT and target_of(value) in self._blocks:
                    shared.append(target_of(value))
                    reason = reason or "blocks"
                elif key[8] == items.INODE and (self._inline or number in self._above):
                    inode = Inode.decode(number, value)
                    reason = reason or ("copy" if _digest_of(inode) in self._inline else None)
                    if number in self._above and self._above[number] != (inode.parent, inode.name):
                        self._above[number], has_moved = (inode.parent, inode.name), True
                yield
            if reason and self._stays(locator, tree, number, reason):
                self._blocks |= dict.fromkeys(shared, False)
        # A file under a renamed folder has another path, though none of its items has changed.
        for number in self._tops if has_moved else ():
            self._stays(locator, tree, number, "name")
            yield

    def _stays(self, locator: Locator, tree: FileTree, number: int, reason: Reason) -> bool:
        names = locator.paths(number)
        staying = [path for path in names if not self._selection.takes_path(path)]
        for path in staying:
            why = "link" if len(staying) < len(names) else reason
            self._others.setdefault(path, Other(path, tree.record, why))
        return bool(staying)


def _keepers_of(path: bytes) -> Iterator[tuple[bytes, Reason]]:
    for log in databases.logs_of(path):
        yield log, "database"
    names = path.split(b"/")
    for depth in range(0 if b".git" in names else len(names)):
        yield b"/".join([*names[:depth], b".git"]), "git"


def _digest_of(inode: Inode) -> bytes:
    return xxh3_128_digest(inode.inline) if inode.inline and stat.S_ISREG(inode.mode) else b""
