"""Fetching what a program will read next: the rest of its file, and the files after it."""

from collections import OrderedDict, deque
from contextlib import suppress
from time import monotonic
from typing import Any

from fusefs.fs.batch import extents
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import Inode
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.wire import protocol
from fusefs.mount.wire.answers import Answer
from fusefs.mount.wire.front import Front, Method
from fusefs.mount.wire.protocol import ARGUMENTS, Opcode
from fusefs.storage import WINDOW_GROWTH, PageId, SequentialReader, WouldWait

_FOLLOWED = 256  # Files, and folders.
_FIRST_BYTES = 256 << 10  # A file that is read from its start is fetched this far at once.
_MAX_WINDOW_BYTES = 32 << 20
_ACTIVE_SECONDS = 2.0
_NEAR_ENTRIES = 16  # A reader may skip this many, and still be going in order.
_EVIDENCE_FILES = 2
_MAX_WINDOW_FILES = 256


class _FileReader:
    def __init__(self, offset: int) -> None:
        self.reader = SequentialReader(offset)
        self.guessed_at = -_ACTIVE_SECONDS


class _FolderReader:
    def __init__(self, name: bytes) -> None:
        self.first = self.last = name
        self.count = 0  # Of the files that have followed the first in order.
        self.guessed: deque[tuple[bytes, int]] = deque()  # Names, and the bytes fetched of each.
        self.guessed_at = -_ACTIVE_SECONDS


class FileReadAhead:
    def __init__(self, front: Front, nodes: Nodes, budget_bytes: int) -> None:
        """The windows share the budget, so that no guess is evicted by others before its use."""
        self._request = front.request
        self._nodes = nodes
        self._budget_bytes = budget_bytes
        self._files: OrderedDict[int, _FileReader] = OrderedDict()
        self._folders: OrderedDict[int, _FolderReader] = OrderedDict()
        front.intercept(Opcode.READ, self._guessing)

    def _guessing(self, method: Method) -> Method:
        def answer(node: int, end: int) -> Answer:
            _, offset, size, _ = protocol.IO_IN.unpack_from(self._request, ARGUMENTS)
            view, inode = self._nodes.resolve(node)
            # Trouble is for the read that gets there to report, and a later one guesses again.
            with suppress(OSError, WouldWait):
                self._within_file(node, view.tree, inode, offset, offset + size)
            if not offset and inode.parent:
                with suppress(OSError, WouldWait):
                    self._within_folder(view.node_of(inode.parent), view.tree, inode)
            return method(node, end)

        return answer

    def _within_file(self, node: int, tree: FileTree, inode: Inode, start: int, end: int) -> None:
        if not inode.mapped_bytes:
            return
        file = self._files.get(node)
        if file is None or not _follows(file.reader, start):
            file = _FileReader(start)
        _remember(self._files, node, file)
        reader, prefetch = file.reader, tree.batch.store.prefetch
        reader.note_read(start, end)
        if reader.fetched_to < end:
            wanted_to = max(end, 0 if start else _FIRST_BYTES)
            prefetch(_blocks(tree, inode, start, wanted_to), is_guess=False)
            reader.fetched_to = wanted_to
        if start == reader.start or reader.fetched_to >= inode.size:
            return
        if reader.wanted(end, _MAX_WINDOW_BYTES) and (wanted := reader.wanted(end, self._share())):
            file.guessed_at, step_bytes = monotonic(), max(_FIRST_BYTES, (wanted[1] - end) // 4)
            # What has been asked for stays so, if the rest must wait for a node.
            for offset in range(wanted[0], min(wanted[1], inode.size), step_bytes):
                prefetch(_blocks(tree, inode, offset, offset + step_bytes), is_guess=True)
                reader.fetched_to = offset + step_bytes

    def _within_folder(self, node: int, tree: FileTree, inode: Inode) -> None:
        directory, name = tree.inode(inode.parent), inode.name
        folder = self._folders.get(node)
        if folder is None or not _goes_on(folder, tree, directory, name):
            folder = _FolderReader(name)
        _remember(self._folders, node, folder)
        if name > folder.last:
            folder.last, folder.count = name, folder.count + 1
        while folder.guessed and folder.guessed[0][0] <= name:
            folder.guessed.popleft()
        window_files = min(WINDOW_GROWTH * folder.count, _MAX_WINDOW_FILES)
        if folder.count >= _EVIDENCE_FILES and len(folder.guessed) <= window_files // 2:
            self._guess_files(folder, tree, directory, window_files - len(folder.guessed))

    def _guess_files(
        self, folder: _FolderReader, tree: FileTree, directory: Inode, count: int
    ) -> None:
        share_bytes = self._share()
        left_bytes = share_bytes - sum(size_bytes for _, size_bytes in folder.guessed)
        if left_bytes < share_bytes // 2:
            return
        after = folder.guessed[-1][0] if folder.guessed else folder.last
        guessed, blocks = [], []
        with suppress(WouldWait):
            for name, number in namespace.entries(tree, directory, after, count):
                inode = tree.inode(number)
                size_bytes = min(inode.size if inode.mapped_bytes else 0, share_bytes // 8)
                if (left_bytes := left_bytes - size_bytes) < 0:
                    break
                blocks += _blocks(tree, inode, 0, size_bytes)
                guessed.append((name, size_bytes))
        if blocks:
            tree.batch.store.prefetch(blocks, is_guess=True)
            folder.guessed_at = monotonic()
        folder.guessed += guessed

    def _share(self) -> int:
        """The largest window that one reader may have now, in bytes."""
        since = monotonic() - _ACTIVE_SECONDS
        count = sum(
            file.guessed_at > since and file.reader.fetched_to > file.reader.position + _FIRST_BYTES
            for file in self._files.values()
        )
        count += sum(
            folder.guessed_at > since and bool(folder.guessed) for folder in self._folders.values()
        )
        return min(self._budget_bytes // max(1, count), _MAX_WINDOW_BYTES)


def _remember(
    followed: OrderedDict[int, Any], node: int, reader: _FileReader | _FolderReader
) -> None:
    followed[node] = reader
    followed.move_to_end(node)
    if len(followed) > _FOLLOWED:
        followed.popitem(last=False)


def _follows(reader: SequentialReader, start: int) -> bool:
    """A read that was set aside comes again, behind those that the kernel has sent since."""
    return max(reader.start, reader.position - _MAX_WINDOW_BYTES) <= start <= reader.position


def _goes_on(folder: _FolderReader, tree: FileTree, directory: Inode, name: bytes) -> bool:
    """Several workers that share one list of files arrive a little out of order."""
    if name <= (folder.guessed[-1][0] if folder.guessed else folder.last):
        return name > folder.first or name == folder.last
    following = namespace.entries(tree, directory, folder.last, _NEAR_ENTRIES)
    return bool(following) and name <= following[-1][0]


def _blocks(tree: FileTree, inode: Inode, start: int, end: int) -> list[PageId]:
    return [extent.page_id for extent in extents.visible(tree.stored, inode, start, end)]
