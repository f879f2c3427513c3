"""Finding the inodes of a tree that something is wrong with, by double-entry bookkeeping.

Every fact is stored twice: an inode says how many entries, links, xattrs and mapped bytes it has,
and other items are those things. Each side is posted to the inode's account with a random weight
and opposite signs, so a sound inode's balance is zero. Postings can be taken back, so going from
one tree to the next costs only the leaves that differ.
"""

import os
import stat
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import chain, islice

from fusefs.fs.posix.namespace import RESERVED_NAMES
from fusefs.fs.records import items, roots
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import MAX_FILE_BYTES, is_valid_name
from fusefs.storage import NO_PAGE, PLAIN, BTree, PageId
from fusefs.storage.check import Inventory, NodeSource, SparseArray, TreeNode
from fusefs.storage.errors import DamageError, OriginError

_ENTRY, _SUBDIRECTORY, _MAPPED_BYTE, _XATTR_BYTE, *_LINK_BY_TYPE = (
    int.from_bytes(os.urandom(8)) | 1 for _ in range(4 + 256)
)
_STEP_ITEMS = 2048


def is_entry_name(directory: int, name: bytes) -> bool:
    return is_valid_name(name) and not (directory == ROOT and name in RESERVED_NAMES)


def is_xattr_piece(rest: bytes, value: bytes) -> bool:
    return 2 < len(rest) <= 257 and rest.find(0) == len(rest) - 2 and not value[0]


class Ledger:
    def __init__(self, source: NodeSource, inventory: Inventory) -> None:
        self.tree = BTree(source, NO_PAGE, roots.FILES)
        self.balances = SparseArray()
        self.flagged: set[int] = set()  # Inodes with a flaw that no balance shows.
        self.junk: set[bytes] = set()  # Keys that belong to no inode.
        self.entries: dict[int, set[bytes]] = {}  # The keys of those that name a watched inode.
        self.unlinked = SparseArray()
        self.inode_count = self.last_number = 0
        self._inventory = inventory
        self._parents = SparseArray()  # Of directories.
        self._climbing = SparseArray()  # Marks directories that may have closed a cycle.

    def move_to(self, root: PageId) -> Iterator[TreeNode]:
        """Make the books those of another tree. Yields each node that is new, as a step."""
        read = self.tree.node
        old, new = ([page_id] if page_id else [] for page_id in (self.tree.root, root))
        self.tree.root = root
        while old or new:
            common = set(old).intersection(new)
            old, new = ([page for page in side if page not in common] for side in (old, new))
            level = max((read(side[0]).level for side in (old, new) if side), default=0)
            old = yield from self._descend(old, level, -1)
            new = yield from self._descend(new, level, 1)

    def find_cycles(self) -> Iterator[None]:
        """Flag directories that are their own ancestors. A new cycle holds a changed one."""
        climbs, changed = SparseArray(), (number for number, _ in self._climbing.items())
        for done, start in enumerate(chain(changed, list(self.flagged)), 1):
            number = start
            while number > ROOT and not climbs[number]:
                climbs[number] = done
                number = self._parents[number]
            if number > ROOT and climbs[number] == done:
                self.flagged.add(number)
            if not done % _STEP_ITEMS:
                yield
        self._climbing = SparseArray()

    def watch(self, numbers: set[int]) -> Iterator[None]:
        """Know the entries of these inodes from now on. To begin with, that takes a whole pass."""
        found: dict[int, set[bytes]] = {number: set() for number in numbers - self.entries.keys()}
        for done, (key, value) in enumerate(self.tree.items() if found else (), 1):
            with suppress(DamageError):
                if items.split_key(key)[1] == items.ENTRY:
                    found.get(items.decode_entry(value)[0], set()).add(key)
            if not done % _STEP_ITEMS:
                yield
        self.entries |= found

    def _descend(
        self, pages: list[PageId], level: int, sign: int
    ) -> Generator[TreeNode, None, list[PageId]]:
        read = self.tree.node
        if not pages or read(pages[0]).level != level:
            return pages
        children = []
        for page_id in pages:
            node = read(page_id)
            if node.level != level:  # The survey has been through all but a fork's foreign nodes.
                raise OriginError(
                    "the fork's trees do not fit its origin's: restore it from a copy"
                )
            if level:
                children += node.links()
            elif node.keys:
                self._post_leaf(node, sign)
            yield node
        return children

    def _post_leaf(self, leaf: TreeNode, sign: int) -> None:
        number, balance, size, mapped_end = -1, 0, MAX_FILE_BYTES, 0
        unpack, add = items.PREFIX.unpack_from, self.balances.add
        for key, value in zip(leaf.keys, leaf.values, strict=True):
            if len(key) < items.PREFIX.size:
                self.junk.add(key)
                continue
            owner, kind = unpack(key)
            if owner != number:
                if balance:
                    add(number, sign * balance)
                number, balance, size, mapped_end = owner, 0, MAX_FILE_BYTES, 0
            try:
                if kind == items.EXTENT:
                    start, end, page_id, skip = items.decode_extent(key, value)
                    balance += (end - start) * _MAPPED_BYTE
                    stored_bytes = self._inventory.data_bytes(page_id)
                    if start < mapped_end or end > size or skip + end - start > stored_bytes:
                        self.flagged.add(number)
                    mapped_end = end
                elif kind == items.INODE and len(key) == items.PREFIX.size:
                    inode = Inode.decode(number, value)
                    balance, size = self._post_inode(inode, sign), inode.size
                elif kind == items.ENTRY:
                    balance += self._post_entry(number, key, value, sign)
                else:
                    balance += self._weigh_other(number, kind, key, value)
            except DamageError:
                self.flagged.add(number)
        if balance:
            add(number, sign * balance)
        for edge in {leaf.keys[0], leaf.keys[-1]}:
            self._check_edge(edge)

    def _post_inode(self, inode: Inode, sign: int) -> int:
        number, links = inode.number, inode.nlink
        self.inode_count += sign
        if number > self.last_number:
            self.last_number = number
        balance = inode.mapped_bytes * _MAPPED_BYTE + inode.xattr_bytes * _XATTR_BYTE
        if not links:
            self.unlinked.add(number, sign)
        if inode.is_directory:
            balance += inode.size * _ENTRY + max(0, links - 2) * _SUBDIRECTORY
            self._parents.add(number, sign * inode.parent)
            self._climbing[number] = 1
            if links == 1 or bool(links) != bool(inode.parent) or (inode.size and not links):
                self.flagged.add(number)
            links = min(links, 1)
        if number <= ROOT:
            if not (number and inode.is_directory and (inode.parent, inode.name) == (ROOT, b"")):
                self.flagged.add(number)
            return -balance
        if inode.parent:
            balance += hash(items.prefix(inode.parent, items.ENTRY) + inode.name)
        return -balance - links * _LINK_BY_TYPE[inode.mode >> 12]

    def _post_entry(self, directory: int, key: bytes, value: bytes, sign: int) -> int:
        number, file_type = items.decode_entry(value)
        self.balances.add(number, sign * (hash(key) + _LINK_BY_TYPE[file_type >> 12]))
        if number in self.entries:
            (self.entries[number].add if sign > 0 else self.entries[number].discard)(key)
        if not is_entry_name(directory, key[items.PREFIX.size :]):
            self.flagged.add(directory)
        return _ENTRY + _SUBDIRECTORY * (file_type == stat.S_IFDIR)

    def _weigh_other(self, number: int, kind: int, key: bytes, value: bytes) -> int:
        rest = key[items.PREFIX.size :]
        if kind == items.NAME and value == PLAIN:
            directory, name = items.decode_name(key)
            return -hash(items.prefix(directory, items.ENTRY) + name)
        if kind == items.XATTR and is_xattr_piece(rest, value):
            if not rest[-1]:
                return (len(rest) - 1) * _XATTR_BYTE
            if self.tree.get(key[:-1] + bytes([rest[-1] - 1])):
                return 0
        raise DamageError(f"inode {number} has a malformed item")

    def _check_edge(self, key: bytes) -> None:
        """The checks of order and size, for a file whose items go on in another leaf."""
        if len(key) < items.PREFIX.size:
            return
        number, kind, _ = items.split_key(key)
        tree, high = self.tree, items.prefix(number, items.EXTENT + 1)
        try:
            value = tree.get(items.prefix(number, items.INODE))
            size = Inode.decode(number, value).size if value else MAX_FILE_BYTES
            is_sound = not any(tree.items(items.extent_key(number, size + 1), high))
            if kind == items.EXTENT and (value := tree.get(key)):
                low = items.extent_key(number, items.decode_extent(key, value).start + 1)
                near = [items.decode_extent(*item) for item in islice(tree.items(low, high), 2)]
                is_sound &= len(near) < 2 or near[0].end <= near[1].start
        except DamageError:
            is_sound = False
        if not is_sound:
            self.flagged.add(number)
