"""Searching a replica or an old copy for what a damaged image has lost.

Only that image can tell which guess is right, so each is offered in turn: first blocks with the
same checksum, then the same bytes of the same path, then of any file with the same size and time.
"""

import stat
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

from fusefs.fs.batch import extents
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.check.missing_blocks import MissingBlock, Use
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.posix import content
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import find
from fusefs.storage import Buffer, PageId
from fusefs.storage.check import stored_with
from fusefs.storage.errors import DamageError
from fusefs.storage.limits import BLOCK_BYTES

MAX_BLOCK_BYTES = 4 * BLOCK_BYTES  # That a block or an offer may have.

_STEP_ITEMS = 512
_MAX_LOOKALIKES = 16


class Offer(NamedTuple):
    page_id: PageId
    is_stored: bool  # If not, it is raw bytes of the block, from `skip` on.
    skip: int
    data: Buffer


Offers = Generator[Offer | None, bool | None, None]


def offers_for(fs: FileSystem, missing: list[MissingBlock]) -> Offers:
    """The reply to an offer is whether it mended its block. None is a pause."""
    search = _Search(fs, missing)
    yield from search.by_checksum()
    yield from search.by_path()
    yield from search.by_stamp()


class _Search:
    def __init__(self, fs: FileSystem, missing: list[MissingBlock]) -> None:
        self._fs = fs
        self._missing = {block.page_id: block for block in missing}
        newest_first = [
            fs.tree(kind, record.name)
            for kind in (Kind.MAIN, Kind.SNAPSHOT, Kind.BRANCH)
            for record in reversed(snapshots.records(fs, kind))
        ]
        self._trees = list(filter(None, newest_first))

    def by_checksum(self) -> Offers:
        waiting = defaultdict(list)
        for block in self._missing.values():
            waiting[block.checksum].append(block.page_id)
        for found in stored_with(self._fs.store, waiting):
            if found is None:
                yield None
                continue
            for page_id in waiting.pop(found[0]):
                yield from self._offer(Offer(page_id, True, 0, found[1]))

    def by_path(self) -> Offers:
        trees = self._trees.copy()
        for block in list(self._missing.values()):
            seen: set[object] = set()
            for tree in trees:
                for use in block.uses:
                    for path in use.paths:
                        with suppress(DamageError):
                            inode = None if tree.deleted else find(ImageTree(tree), path)
                            yield from self._offer(*_guesses(tree, inode, block, use, seen))
                yield None
                if block.page_id not in self._missing:
                    trees.sort(key=lambda other: other is not tree)  # It may have the next, too.
                    break

    def by_stamp(self) -> Offers:
        """For a file that has been renamed. The main tree and the newest other are searched."""
        for tree in self._trees[:2]:
            files: dict[tuple[int, int], list[int]] = {
                stamp: []
                for block in self._missing.values()
                for use in block.uses
                for stamp in use.stamps
            }
            with suppress(DamageError):
                yield from _find_by_stamp(tree, files)
            for block in list(self._missing.values()):
                seen: set[object] = set()
                for use in block.uses:
                    for number in (number for stamp in use.stamps for number in files[stamp]):
                        with suppress(DamageError):
                            yield from self._offer(
                                *_guesses(tree, tree.find(number), block, use, seen)
                            )
                yield None

    def _offer(self, *offers: Offer) -> Offers:
        for offer in offers:
            if offer.page_id in self._missing and (yield offer):
                del self._missing[offer.page_id]


def _find_by_stamp(tree: FileTree, files: dict[tuple[int, int], list[int]]) -> Iterator[None]:
    for count, (key, value) in enumerate(tree.stored.items() if files else ()):
        number, kind, _ = items.split_key(key)
        if kind == items.INODE:
            inode = Inode.decode(number, value)
            alike = files.get((inode.size, inode.mtime_ns))
            if alike is not None and len(alike) < _MAX_LOOKALIKES:
                alike.append(number)
        if not count % _STEP_ITEMS:
            yield


def _guesses(
    tree: FileTree, inode: Inode | None, block: MissingBlock, use: Use, seen: set[object]
) -> list[Offer]:
    """A block may hold more than its extent shows: bytes that were overwritten or cut off."""
    if inode is None or not stat.S_ISREG(inode.mode):
        return []
    origin, raw_bytes = use.start - use.skip, block.raw_bytes
    held = tuple(extents.overlapping(tree.stored, inode.number, max(0, origin), origin + raw_bytes))
    version = (use.start, use.end, inode.size, inode.inline, held)
    if version in seen:
        return []
    seen.add(version)
    wholes = [bytes(content.read(tree, inode, origin, raw_bytes))] if origin >= 0 else []
    for page_id in {extent.page_id for extent in held if extent.start - extent.skip == origin}:
        wholes.append(bytes(tree.batch.data_blocks.read(page_id)))
    guesses = [(0, data) for data in dict.fromkeys(wholes) if len(data) == raw_bytes]
    if use.end - use.start < raw_bytes:
        guesses.append((use.skip, bytes(content.read(tree, inode, use.start, use.end - use.start))))
    return [Offer(block.page_id, False, skip, data) for skip, data in guesses if data]
