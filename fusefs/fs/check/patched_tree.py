"""PatchedTree: a file tree with the changes that would repair it, and the reasons for them."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT, Inode, now_ns
from fusefs.storage import BTree
from fusefs.storage.errors import DamageError

Link = tuple[int, bytes]  # A directory's number, and a name in it.


class Flaw(NamedTuple):
    subject: int | Link
    message: str
    lossy: bool


def entry_key(link: Link) -> bytes:
    return items.prefix(link[0], items.ENTRY) + link[1]


class PatchedTree:
    def __init__(self, tree: BTree) -> None:
        self.flaws: list[Flaw] = []
        self.changes_count = 0
        self._tree = tree
        self._changes: defaultdict[bytes, dict[bytes, bytes | None]] = defaultdict(dict)

    def changes(self) -> dict[bytes, bytes | None]:
        return {key: value for group in self._changes.values() for key, value in group.items()}

    def note(self, subject: int | Link, message: str, *, lossy: bool = False) -> None:
        self.flaws.append(Flaw(subject, message, lossy))

    def get(self, key: bytes) -> bytes | None:
        changes = self._changes.get(key[:8], {})
        return changes[key] if key in changes else self._tree.get(key)

    def put(self, key: bytes, value: bytes | None) -> None:
        if self.get(key) != value:
            self._changes[key[:8]][key] = value
            self.changes_count += 1

    def items(self, number: int, kind: int | None = None) -> Iterator[tuple[bytes, bytes]]:
        """An inode's items, or those of one kind: the stored ones in order, then the changed."""
        head = number.to_bytes(8, "big")
        low = head if kind is None else items.prefix(number, kind)
        changes = dict(self._changes.get(head, {}))
        for key, value in self._tree.items(low):
            if not key.startswith(low):
                break
            if key not in changes:
                yield key, value
        yield from ((key, new) for key, new in changes.items() if new and key.startswith(low))

    def inode(self, number: int) -> Inode | None:
        value = self.get(items.prefix(number, items.INODE))
        try:
            return Inode.decode(number, value) if value else None
        except DamageError:
            return None

    def store(self, inode: Inode) -> None:
        value = inode.encode(inode.mapped_bytes, inode.inline)
        self.put(items.prefix(inode.number, items.INODE), value)

    def make(self, number: int, file_type: int) -> Inode:
        """A new inode that only the owner of the root can enter, since its rights are unknown."""
        root = self.inode(ROOT) or Inode(ROOT, 0, os.geteuid(), os.getegid(), 0)
        rights = 0o700 if file_type == stat.S_IFDIR else 0o600
        inode = Inode(number, file_type | rights, root.uid, root.gid, now_ns())
        inode.nlink = 1 + inode.is_directory
        self.store(inode)
        return inode

    def target_of(self, link: Link) -> tuple[int, int] | None:
        value = self.get(entry_key(link))
        try:
            return items.decode_entry(value) if value else None
        except DamageError:
            return None

    def names_of(self, inode: Inode) -> list[Link]:
        """The links that an inode says it has."""
        names = [(inode.parent, inode.name)] if inode.parent else []
        found = self.items(inode.number, items.NAME)
        return names + [items.decode_name(key) for key, _ in found if len(key) > 17]

    def path_of(self, subject: int | Link) -> bytes:
        """As much of a path as is known. It starts with #NUMBER where the way up is lost."""
        number, names = (subject, []) if isinstance(subject, int) else (subject[0], [subject[1]])
        seen = set()
        while number != ROOT:
            inode = None if number in seen else self.inode(number)
            links = self.names_of(inode) if inode else []
            if not links:
                names.append(b"#%d" % number)
                break
            seen.add(number)
            number, name = links[0]
            names.append(name)
        return b"/" + b"/".join(reversed(names))
