"""Open directories, and the cookies that mark a place in one.

Entries come in name order, so a name marks a place whatever is created or deleted meanwhile. Each
open directory logs the names that it hands out, and a cookie is an offset into that log.
"""

import itertools
from collections.abc import Iterator

from pyfuse3 import EntryAttributes, ReaddirToken, readdir_reply

from fusefs.fs.posix import namespace
from fusefs.fs.records.inode import ROOT
from fusefs.mount.nodes import Nodes
from fusefs.mount.tree_folders import KIND_OF_NODE, NODE_OF_KIND, TreeFolders

_AFTER_DOT, _AFTER_DOTS, _FIRST_NAME = 1, 2, 3
_RESET_LOG_BYTES = 1 << 20
# A reply of one page holds about 25 entries, and larger ones fetch again.
_BATCH_ENTRIES = 32


class Listings:
    def __init__(self, nodes: Nodes, folders: TreeFolders) -> None:
        self._nodes = nodes
        self._folders = folders
        self._handles = itertools.count(1)
        self._open: dict[int, tuple[int, bytearray]] = {}

    def open(self, node: int) -> int:
        if node not in KIND_OF_NODE:
            self._nodes.resolve(node)
        handle = next(self._handles)
        self._open[handle] = node, bytearray()
        return handle

    def close(self, handle: int) -> None:
        del self._open[handle]

    def open_nodes(self) -> list[int]:
        return [node for node, _ in self._open.values()]

    def fill(self, handle: int, cookie: int, token: ReaddirToken) -> None:
        """Reply with as many of the entries after `cookie` as fit."""
        node, log = self._open[handle]
        if cookie == 0 and len(log) > _RESET_LOG_BYTES:
            log.clear()
        if cookie < _FIRST_NAME:
            self._fill_dots(node, cookie, token)
            after = b""
        elif (end := log.find(0, cookie - _FIRST_NAME)) >= 0:
            after = bytes(log[cookie - _FIRST_NAME : end])
        else:
            return
        is_folder = node in KIND_OF_NODE
        entries = self._folders.entries(node, after) if is_folder else self._entries(node, after)
        hold = self._nodes.counts.add
        start_bytes = len(log)
        try:
            for name, reply in entries:
                if not readdir_reply(token, name, reply, _FIRST_NAME + len(log)):
                    return
                hold(reply.st_ino)
                log += name
                log.append(0)
        except OSError:
            # The entries so far are counted as held, so they must arrive. The next call will fail.
            if len(log) == start_bytes:
                raise

    def _entries(self, node: int, after: bytes) -> Iterator[tuple[bytes, EntryAttributes]]:
        view, directory = self._nodes.resolve(node)
        tree, attributes = view.tree, self._nodes.attributes
        while True:
            batch = namespace.entries(tree, directory, after, _BATCH_ENTRIES)
            for name, number in batch:
                yield name, attributes(view, tree.inode(number))
            if len(batch) < _BATCH_ENTRIES:
                return
            after = batch[-1][0]

    def _fill_dots(self, node: int, cookie: int, token: ReaddirToken) -> None:
        """The kernel takes only a number and a type from these, and does not hold them."""
        if node in KIND_OF_NODE:
            reply, parent = self._folders.attributes(node), ROOT
        else:
            view, directory = self._nodes.resolve(node)
            reply, parent = self._nodes.attributes(view, directory), view.node_of(directory.parent)
            if directory.number == ROOT and view is not self._nodes.root:
                parent = NODE_OF_KIND[view.tree.kind]
        if cookie < _AFTER_DOT:
            readdir_reply(token, b".", reply, _AFTER_DOT)
        if cookie < _AFTER_DOTS:
            reply.st_ino = parent
            readdir_reply(token, b"..", reply, _AFTER_DOTS)
