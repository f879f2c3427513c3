"""Mending what one inode holds: its record, its xattrs, its extents and the form of its entries."""

import stat
from collections.abc import Generator

from fusefs.fs.check.ledger import is_entry_name, is_xattr_piece
from fusefs.fs.check.patched_tree import PatchedTree
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import INODE_BITS, MAX_FILE_BYTES
from fusefs.storage import PLAIN
from fusefs.storage.check import Inventory
from fusefs.storage.errors import DamageError

_STEP_ITEMS = 512


class InodeMender:
    def __init__(self, patched: PatchedTree, inventory: Inventory, number: int) -> None:
        self.is_damaged = False  # The file does not read as it was written.
        self.disowned: list[int] = []  # Inodes whose entries were dropped here.
        self._patched = patched
        self._inventory = inventory
        self._number = number
        self._mapped_bytes = self._mapped_end = self._xattr_bytes = 0
        self._lost: list[items.Extent] = []
        self._dropped_count = 0

    def mend(self, is_called_directory: bool) -> Generator[None, None, None]:
        patched, number = self._patched, self._number
        inode = patched.inode(number)
        is_remade = not inode or not number or (number == ROOT and not inode.is_directory)
        if is_remade:
            inode = self._remake(is_called_directory)
        for done, (key, value) in enumerate(patched.items(number), 1):
            if not (inode and self._keeps(inode, key, value)):
                patched.put(key, None)
                self._dropped_count += 1
            if not done % _STEP_ITEMS:
                yield
        self._note_losses()
        if inode:
            self._recount(inode, is_remade)

    def _remake(self, is_called_directory: bool) -> Inode | None:
        patched, number = self._patched, self._number
        if not number or number >> INODE_BITS:
            return None
        if number == ROOT or is_called_directory or any(patched.items(number, items.ENTRY)):
            patched.note(number, "the directory's owner, mode and times are lost", lossy=True)
            return patched.make(number, stat.S_IFDIR)
        if not any(patched.items(number, items.EXTENT)):
            return None
        patched.note(number, "the file's size, owner, mode and times are lost", lossy=True)
        self.is_damaged = True
        inode = patched.make(number, stat.S_IFREG)
        inode.size = MAX_FILE_BYTES
        return inode

    def _keeps(self, inode: Inode, key: bytes, value: bytes) -> bool:
        try:
            _, kind, rest = items.split_key(key)
            if kind == items.EXTENT:
                return self._keeps_extent(inode, items.decode_extent(key, value))
            if kind == items.ENTRY:
                child, _ = items.decode_entry(value)
                if inode.is_directory and is_entry_name(inode.number, rest):
                    return True
                self.disowned.append(child)
            elif kind == items.XATTR and is_xattr_piece(rest, value):
                self._xattr_bytes += 0 if rest[-1] else len(rest) - 1
                return not rest[-1] or bool(self._patched.get(key[:-1] + bytes([rest[-1] - 1])))
            elif kind == items.NAME:
                return value == PLAIN and bool(items.decode_name(key))
        except DamageError:
            return False
        return kind == items.INODE and not rest

    def _keeps_extent(self, inode: Inode, extent: items.Extent) -> bool:
        start, end, page_id, skip = extent
        if not stat.S_ISREG(inode.mode) or inode.inline:
            return False
        if start < self._mapped_end or end > inode.size:
            return False
        if skip + end - start > self._inventory.data_bytes(page_id):
            self._lost.append(extent)
            return False
        self._mapped_bytes += end - start
        self._mapped_end = end
        return True

    def _note_losses(self) -> None:
        note, lost = self._patched.note, self._lost
        if lost:
            size_bytes = sum(extent.end - extent.start for extent in lost)
            where = f"between offsets {lost[0].start} and {lost[-1].end}"
            note(self._number, f"{size_bytes} bytes of data are lost, {where}", lossy=True)
            self.is_damaged = True
        if count := self._dropped_count - len(lost):
            note(self._number, f"{count} of its records make no sense", lossy=True)

    def _recount(self, inode: Inode, is_remade: bool) -> None:
        note, number = self._patched.note, self._number
        missing_bytes = inode.mapped_bytes - self._mapped_bytes
        missing_bytes -= sum(extent.end - extent.start for extent in self._lost)
        if is_remade:
            inode.size = self._mapped_end
        elif missing_bytes > 0:
            note(number, f"{missing_bytes} bytes of data are lost", lossy=True)
            self.is_damaged = True
        elif missing_bytes:
            note(number, "its count of stored bytes is too low")
        if inode.xattr_bytes > self._xattr_bytes:
            note(number, "extended attributes are lost", lossy=True)
        elif inode.xattr_bytes < self._xattr_bytes and not is_remade:
            note(number, "its count of extended attributes is too low")
        inode.mapped_bytes, inode.xattr_bytes = self._mapped_bytes, self._xattr_bytes
        self._patched.store(inode)
