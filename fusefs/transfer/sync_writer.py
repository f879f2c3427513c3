"""Writing into an image only what differs from what it has. Use it in a draft."""

import errno
import stat
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import content, copying
from fusefs.fs.records.inode import Inode
from fusefs.fs.tree.copy import Writes, remove
from fusefs.fs.tree.entry import NO_ID, STAMPS, Entry
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.prefixes import Prefix
from fusefs.fs.tree.resolve import Finder
from fusefs.storage.limits import BLOCK_BYTES

_SAVING_NS = 10**8


class SyncWriter(ImageWriter):
    """A changed file is a new one that shares the old one's blocks, so no reader sees a mixture."""

    def __init__(self, files: FileTree, uid: int, gid: int, *, deletes: bool, lists: bool) -> None:
        super().__init__(files, uid, gid)
        self.counts = Counter[str]()  # Of the names added (A), changed (M) and deleted (D).
        self.changes: list[tuple[str, bytes]] = []  # Only if it `lists` them.
        self.own_count = 0  # Of the files that go, and that seem to have been written in the image.
        self._deletes, self._lists = deletes, lists
        self._first_new = files.batch.catalog.next_number
        self._matched: set[int] = set()  # The old files with several names that are kept.

    def put(
        self, folder: Inode, name: bytes, entry: Entry, first: Inode | None = None
    ) -> Generator[int, None, Inode]:
        folder = self.files.inode(folder.number)
        old = self.lookup(folder, name)
        if old and (old.number == first.number if first else _are_folders(old, entry)):
            self._restamp(old, entry)
            return old
        if old and old.is_directory and self._deletes:
            yield from self._remove(folder, entry.path)
            old = None
        elif old and old.is_directory and old.size:
            problem = "it is a folder in the image, and not in SOURCE: add --delete to replace it"
            raise OSError(errno.ENOTEMPTY, problem)
        if old and not first and self._may_serve(old, entry):
            node = yield from self._update(folder, name, old, entry)
        else:
            self._note("M" if old else "A", entry.path, old, entry)
            with self._keeping_times(folder if old else None):
                node = yield from super().put(folder, name, entry, first)
        return node

    def set_attributes(self, node: Inode, entry: Entry) -> None:
        node = self.files.inode(node.number)
        if self._has_attributes(node, entry):
            self._restamp(node, entry)
        else:
            super().set_attributes(node, entry)

    def stamp(self, inode: Inode, stamp: int | None) -> None:
        """Its two times differ, so that a copy never passes for a file that was written here."""
        super().stamp(inode, stamp)
        inode.ctime_ns += stamp is None and inode.ctime_ns == inode.mtime_ns

    def delete(self, top: Inode, paths: Iterable[bytes]) -> Writes:
        finder = Finder(self, top)
        for path in paths:
            above, _, name = path.rpartition(b"/")
            folder = finder.find(above)
            if folder and folder.is_directory and self.lookup(folder, name):
                with self._keeping_times(folder):
                    yield from self._remove(folder, path)

    def _remove(self, folder: Inode, path: bytes) -> Writes:
        above, slash, top = path.rpartition(b"/")

        def note(node: Inode, prefix: Prefix, name: bytes) -> None:
            self._note("D", above + slash + prefix.path(name) if self._lists else b"", node)

        return remove(self, folder, top, note)

    def _may_serve(self, old: Inode, entry: Entry) -> bool:
        """One file cannot stand for two that the source has apart."""
        is_like = (stat.S_IFMT(old.mode), self.target(old), self.device(old))
        return (
            is_like == (stat.S_IFMT(entry.mode), entry.target, entry.device)
            and old.number < self._first_new
            and old.number not in self._matched
        )

    def _update(
        self, folder: Inode, name: bytes, old: Inode, entry: Entry
    ) -> Generator[int, None, Inode]:
        is_stamped = old.ctime_ns % STAMPS == entry.stamp and old.mtime_ns == entry.mtime_ns
        if stat.S_ISREG(old.mode) and not (is_stamped and old.size == entry.size):
            is_own = self._is_own(old, entry)
            with self._keeping_times(folder):
                new = yield from _Update(self, folder, name, old, entry).run()
            if new:
                self.own_count += is_own
                self._note("M", entry.path)
                super().set_attributes(new, entry)
                return new
        if old.nlink > 1:
            self._matched.add(old.number)
        if not self._has_attributes(old, entry):
            self._note("M", entry.path)
        self.set_attributes(old, entry)
        return old

    def _has_attributes(self, node: Inode, entry: Entry) -> bool:
        """All but the access time, which reading the source moves."""
        return (
            (node.mode, node.mtime_ns) == (entry.mode, entry.mtime_ns)
            and entry.uid in (node.uid, NO_ID)
            and entry.gid in (node.gid, NO_ID)
            and self.xattrs(node) == entry.xattrs
        )

    def _restamp(self, node: Inode, entry: Entry) -> None:
        if entry.stamp not in (None, node.ctime_ns % STAMPS):
            self.stamp(node, entry.stamp)

    @contextmanager
    def _keeping_times(self, folder: Inode | None) -> Iterator[None]:
        """The source's folder may have no entry to come, or may have had its turn."""
        if not folder:
            yield
            return
        mtime_ns, ctime_ns = folder.mtime_ns, folder.ctime_ns
        yield
        folder = self.files.inode(folder.number)
        if (folder.mtime_ns, folder.ctime_ns) != (mtime_ns, ctime_ns):
            self.stamp(folder, ctime_ns % STAMPS)
            folder.mtime_ns = mtime_ns

    def _is_own(self, old: Inode, new: Entry | None) -> bool:
        """A write sets both times at once. An editor then renames the file, or sets its mode."""
        lag_ns = old.ctime_ns - old.mtime_ns
        is_newer = new is not None and old.mtime_ns > new.mtime_ns and 0 < lag_ns < _SAVING_NS
        has_data = stat.S_ISREG(old.mode) and old.size > 0 and old.number < self._first_new
        return has_data and (is_newer or not lag_ns)

    def _note(
        self, letter: str, path: bytes, old: Inode | None = None, new: Entry | None = None
    ) -> None:
        self.own_count += old is not None and self._is_own(old, new)
        self.counts[letter] += 1
        if self._lists:
            self.changes.append((letter, path))


class _Update:
    """Reads an entry beside the old file, and makes a new file at the first difference."""

    def __init__(
        self, tree: SyncWriter, folder: Inode, name: bytes, old: Inode, entry: Entry
    ) -> None:
        self._tree, self._folder, self._name = tree, folder, name
        self._old, self._entry = old, entry
        self._new: Inode | None = None
        self._same: list[list[int]] = []  # Starts and ends that are still to be shared.

    def run(self) -> Generator[int, None, Inode | None]:
        files, old, size = self._tree.files, self._old, self._entry.size
        end, differs = 0, old.size != size
        for offset, data in self._entry.pieces():
            differs = differs or self._has_data(end, offset)
            end = offset + len(data)
            before = bytes(content.read(files, old, offset, len(data)))
            for at in range(-(offset % BLOCK_BYTES), len(data), BLOCK_BYTES):
                part = slice(max(0, at), at + BLOCK_BYTES)
                start, block = offset + part.start, data[part]
                if block != before[part]:
                    content.write(files, (yield from self._caught_up()), start, block)
                elif self._same and self._same[-1][1] == start:
                    self._same[-1][1] += len(block)
                else:
                    self._same.append([start, start + len(block)])
            yield len(data)
        if self._new or differs or self._has_data(end, size):
            content.truncate(files, (yield from self._caught_up()), size)
        return self._new

    def _has_data(self, start: int, end: int) -> bool:
        """Whether the old file has any where the new one has a hole."""
        return start < end and any(content.data_spans(self._tree.files, self._old, start, end))

    def _caught_up(self) -> Generator[int, None, Inode]:
        tree, files = self._tree, self._tree.files
        if not self._new:
            tree.unlink(self._folder, self._name, self._old)  # A draft holds it to the end.
            self._new = tree.create(files.inode(self._folder.number), self._name, self._entry.mode)
        for start, end in self._same:
            while start < end:
                start += copying.copy_range(
                    files, self._old, start, files, self._new, start, end - start
                )
                yield BLOCK_BYTES
        self._same.clear()
        return self._new


def _are_folders(node: Inode, entry: Entry) -> bool:
    return node.is_directory and stat.S_ISDIR(entry.mode)
