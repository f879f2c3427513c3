"""Open directories, and the cookies that mark a place in one.

Entries come in name order, so a name marks a place whatever is created or deleted meanwhile. Its
cookie is its first byte and a hash, which holds across opens, as NFS and the kernel's cache need.
A small directory is listed from the names that it had at the start, so a loop that renames or
copies each file meets each once.
"""

import errno
import itertools
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Final

from xxhash import xxh3_64_intdigest

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.mount.cache.host_files import may_keep_listing
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.status import Status
from fusefs.mount.cache.tree_folders import KIND_OF_NODE, TreeFolders
from fusefs.storage import WouldWait
from fusefs.storage.errors import ImageError

# Takes a name, its status and the cookie of the place after it. False if the reply is full.
AddEntry = Callable[[bytes, Status, int], bool]

_AFTER_DOT, _AFTER_DOTS = 1, 2
_HASH_BITS: Final = 54
_RESET_LOG_BYTES: Final = 1 << 20
_SMALL_ENTRIES: Final = 4096
_RECENT_REPLIES: Final = 128
# A reply of one page holds about 25 entries, and larger ones fetch again.
_BATCH_ENTRIES: Final = 32


def _cookie(name: bytes) -> int:
    return name[0] << _HASH_BITS | xxh3_64_intdigest(name) >> 64 - _HASH_BITS


class _Listing:
    __slots__ = ("entries", "furthest", "log", "node", "version")

    def __init__(self, node: int) -> None:
        self.node = node
        self.log = bytearray()  # The names that were handed out, since they may be deleted.
        self.furthest = b""  # The last name that was logged since the start.
        self.entries: list[tuple[bytes, int]] | None = None  # A small directory's, at the start.
        self.version: object = None  # Of the tree, at that time.


class Listings:
    def __init__(self, nodes: Nodes, folders: TreeFolders) -> None:
        self.state_count = 0  # Of the later states that a follower has moved to.
        self._nodes = nodes
        self._folders = folders
        self._handles = itertools.count(1)
        self._open: dict[int, _Listing] = {}
        self._open_counts: Counter[int] = Counter()
        self._recent: deque[tuple[int, dict[int, bytes]]] = deque(maxlen=_RECENT_REPLIES)

    def open(self, node: int) -> int:
        if node not in KIND_OF_NODE:
            self._nodes.resolve(node)
        handle = next(self._handles)
        self._open[handle] = _Listing(node)
        self._open_counts[node] += 1
        return handle

    def caching(self, handle: int) -> tuple[bool, bool]:
        """Whether a new handle may use the kernel's cache of the listing, and keep what it holds.

        Two handles that began at different times would mix their entries in it.
        """
        node = self._open[handle].node
        may_keep = self._nodes.may_keep_listing(node)
        if (view := self._nodes.view_at(node)) and view.overlay:
            may_keep &= may_keep_listing(view.overlay, self._nodes.resolve(node)[1])
        return node not in KIND_OF_NODE and self._open_counts[node] == 1, may_keep

    def close(self, handle: int) -> None:
        node = self._open.pop(handle).node
        self._open_counts[node] -= 1
        if not self._open_counts[node]:
            self._open_counts.pop(node)

    def open_handles(self) -> dict[int, int]:
        return {handle: listing.node for handle, listing in self._open.items()}

    def fill(self, handle: int, cookie: int, add: AddEntry, holds: bool) -> None:
        """Reply with the entries after `cookie` that fit. `holds`: the kernel will hold them."""
        listing = self._open[handle]
        node, log = listing.node, listing.log
        if cookie == 0:
            listing.entries, listing.furthest = None, b""
            if len(log) > _RESET_LOG_BYTES:
                log.clear()
        if cookie <= _AFTER_DOTS:
            if not self._fill_dots(node, cookie, add):
                return
            after: bytes | None = b""
        else:
            after = self._place_of(cookie, listing)
        if after is None:
            return
        given: dict[int, bytes] = {}
        try:
            for name, status in self._entries(listing, after):
                cookie = _cookie(name)
                if not add(name, status, cookie):
                    break
                if holds:
                    self._nodes.hold(status[0])
                given[cookie] = name
        except (OSError, WouldWait):
            # The entries so far are counted as held, so they must arrive. The next call will fail.
            if not given:
                raise
        if given:
            self._recent.appendleft((node, given))
            if new := [name for name in given.values() if name > listing.furthest]:
                log += b"\0".join(new) + b"\0"
                listing.furthest = new[-1]

    def _place_of(self, cookie: int, listing: _Listing) -> bytes | None:
        """The name that a cookie stands for. None for a place past every name."""
        for node, given in self._recent:
            if node == listing.node and cookie in given:
                return given[cookie]
        if not 0 < cookie >> _HASH_BITS <= 0xFF:
            return None if cookie >> _HASH_BITS else b""
        first = bytes([cookie >> _HASH_BITS])
        before = bytes([first[0] - 1]) + b"\xff" * 255
        present = itertools.takewhile(
            lambda name: name.startswith(first), self._names(listing.node, before)
        )
        logged = [name for name in bytes(listing.log).split(b"\0") if name.startswith(first)]
        # If the name is gone and forgotten, entries are repeated rather than missed.
        names = itertools.chain(logged, present)
        return next((name for name in names if _cookie(name) == cookie), before)

    def _names(self, node: int, after: bytes) -> Iterator[bytes]:
        if node in KIND_OF_NODE:
            return map(itemgetter(0), self._folders.entries(node, after))
        view, directory = self._nodes.resolve(node)
        if view.overlay and directory.is_hollow:
            return iter([name for name in view.overlay.names(directory) if name > after])
        return map(itemgetter(0), _stored_entries(view.tree, directory, after))

    def _entries(self, listing: _Listing, after: bytes) -> Iterator[tuple[bytes, Status]]:
        if listing.node in KIND_OF_NODE:
            yield from self._folders.entries(listing.node, after)
            return
        view, directory = self._nodes.resolve(listing.node)
        tree, status = view.tree, self._nodes.status
        if view.overlay and directory.is_hollow:
            if listing.entries is None:
                listing.entries = [(name, 0) for name in view.overlay.names(directory)]
            for at in range(bisect_right(listing.entries, (after, 0)), len(listing.entries)):
                name = listing.entries[at][0]
                if found := _reachable(view.overlay, directory, name):
                    yield name, status(view, found)
            return
        version = tree.batch.change_count, tree.record, self.state_count
        if listing.entries is None and not after and directory.size <= _SMALL_ENTRIES:
            listing.entries, listing.version = _all_entries(tree, directory), version
        if listing.entries is None:
            for name, number in _stored_entries(tree, directory, after):
                yield name, status(view, tree.inode(number))
            return
        start = bisect_right(listing.entries, after, key=itemgetter(0))
        is_current = listing.version == version
        for name, number in itertools.islice(listing.entries, start, None):
            inode = tree.inode(number) if is_current else namespace.lookup(tree, directory, name)
            if inode:
                yield name, status(view, inode)

    def _fill_dots(self, node: int, cookie: int, add: AddEntry) -> bool:
        """The kernel takes only a number and a type from these, and does not hold them."""
        if node in KIND_OF_NODE:
            status, parent = self._folders.status(node), ROOT
        else:
            view, directory = self._nodes.resolve(node)
            status, parent = (
                self._nodes.status(view, directory),
                self._folders.above(view, directory),
            )
        above: Status = (parent, *status[1:])
        if status[1].shown_number and cookie < _AFTER_DOTS:
            above = self._nodes.status(*self._nodes.resolve(parent))
        return (cookie >= _AFTER_DOT or add(b".", status, _AFTER_DOT)) and (
            cookie >= _AFTER_DOTS or add(b"..", above, _AFTER_DOTS)
        )


def _reachable(overlay: Overlay, directory: Inode, name: bytes) -> Inode | None:
    """A dead mount on the host, or another user's, must not keep its folder from being listed."""
    try:
        return overlay.lookup(directory, name)
    except OSError as error:
        if isinstance(error, ImageError) or error.errno not in (errno.EACCES, errno.ENOTCONN):
            raise
        return None


def _stored_entries(tree: FileTree, directory: Inode, after: bytes) -> Iterator[tuple[bytes, int]]:
    while True:
        batch = namespace.entries(tree, directory, after, _BATCH_ENTRIES)
        yield from batch
        if len(batch) < _BATCH_ENTRIES:
            return
        after = batch[-1][0]


def _all_entries(tree: FileTree, directory: Inode) -> list[tuple[bytes, int]] | None:
    """None if some are damaged: those before them can still be listed a few at a time."""
    try:
        entries = namespace.entries(tree, directory, b"", _SMALL_ENTRIES + 1)
    except OSError:
        return None
    return entries if len(entries) <= _SMALL_ENTRIES else None
