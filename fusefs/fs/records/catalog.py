"""The catalog: a B+tree that links to the root of every file tree. A snapshot is one item here."""

import errno
import re
import stat
import struct
from collections.abc import Iterator, Mapping
from enum import IntEnum
from itertools import starmap
from typing import Final, NamedTuple

from fusefs.fs.records import items, roots
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import INODE_BITS, is_valid_name, refuse
from fusefs.storage import NO_PAGE, PLAIN, BTree, BTreeWriter, Feature, PageId, Store, Transaction
from fusefs.storage.errors import DamageError

COUNTER_KEY: Final = b"\0"
COUNTER: Final = struct.Struct("<xQ")

AUTOMATIC: Final = 1  # The flag of a snapshot that may be pruned.
UNSETTLED: Final = 2  # The flag of a base whose update left conflicts in the branch.

_BASE_NAME: Final = re.compile(rb"[0-9]{1,13}-[0-9]{1,13}")
_SETTING_PREFIX: Final = b"\5"
_RECORD: Final = struct.Struct("<BQQQq16s")
# Format 2's continuation of a record, which is left out while it is all zeros.
_MORE: Final = struct.Struct("<QQ16s")
_NO_MORE: Final = bytes(_MORE.size)


class Kind(IntEnum):
    MAIN = 1
    SNAPSHOT = 2
    BRANCH = 3
    DRAFT = 4  # A tree that is being built. It need not be whole, and ends with its writer.
    BASE = 6  # What two trees last had in common. 5 is the settings' prefix.
    FORK = 7  # What an attached fork rests on. Its `source_id` is its number as a guest.
    SENT = 8  # In a fork: a state that its origin has too, or may have.
    ORIGIN = 9  # In a fork: the tree that it started from. The item after it names the origin.


_NAMED_KINDS: Final = (Kind.SNAPSHOT, Kind.BRANCH, Kind.DRAFT, Kind.FORK, Kind.SENT)
_SINGLE_KEYS: Final = (bytes([Kind.MAIN]), bytes([Kind.ORIGIN]))


def key_of(kind: Kind, name: bytes) -> bytes:
    return bytes([kind]) + name


def base_name(one_id: int, other_id: int) -> bytes:
    return b"%d-%d" % (min(one_id, other_id), max(one_id, other_id))


def host_base_name(tree_id: int) -> bytes:
    """Of a lazy tree's base, which lies between that tree and the host."""
    return base_name(tree_id, tree_id)


def ends_of(name: bytes) -> list[int]:
    """The ids of the two trees that a base lies between."""
    return [int(part) for part in name.split(b"-")]


class TreeRecord(NamedTuple):
    kind: Kind
    name: bytes
    root: PageId
    tree_id: int
    files: int  # Inodes, the root directory among them.
    created_ns: int
    uuid: bytes  # A received snapshot keeps its sender's.
    flags: int = 0
    source_id: int = 0  # The tree that a snapshot was taken of. Format 1 has only 0, the main one.
    spare: bytes = bytes(16)

    @property
    def is_automatic(self) -> bool:
        return bool(self.flags & AUTOMATIC)

    @property
    def is_host_base(self) -> bool:
        return self.kind is Kind.BASE and len(set(ends_of(self.name))) == 1

    @property
    def key(self) -> bytes:
        return key_of(self.kind, self.name)

    def encode(self) -> bytes:
        more = _MORE.pack(*self[7:])
        return _RECORD.pack(1, *self[2:7]) + (b"" if more == _NO_MORE else more)

    @classmethod
    def decode(cls, key: bytes, value: bytes) -> "TreeRecord":
        name = key[1:]
        is_named = is_valid_name(name) and key[0] in _NAMED_KINDS
        if key[:1] == bytes([Kind.BASE]):
            is_named = bool(_BASE_NAME.fullmatch(name))
        more = value[_RECORD.size :] or _NO_MORE
        is_whole = len(value) >= _RECORD.size and len(more) == _MORE.size
        if (is_named or key in _SINGLE_KEYS) and is_whole and value[0]:
            record = cls(Kind(key[0]), name, *_RECORD.unpack_from(value)[1:], *_MORE.unpack(more))
            if record.root and not (record.tree_id | record.files) >> INODE_BITS:
                return record
        raise DamageError("a record of the catalog is malformed")


def is_setting(key: bytes, value: bytes) -> bool:
    return key.startswith(_SETTING_PREFIX) and value.startswith(PLAIN)


def make_empty_tree(transaction: Transaction, uid: int, gid: int, time_ns: int) -> PageId:
    """A file tree with only its root directory. The caller stores a record of it."""
    root = Inode(ROOT, stat.S_IFDIR | 0o755, uid, gid, time_ns)
    root.nlink, root.parent = 2, ROOT
    writer = BTreeWriter(transaction, NO_PAGE, roots.FILES)
    writer.update({items.prefix(ROOT, items.INODE): root.encode(0, b"")})
    return writer.root


class Catalog:
    def __init__(self, store: Store) -> None:
        self._store = store
        # Set while the stored catalog holds a transaction that failed and cannot be undone here.
        self.older_root: PageId = NO_PAGE
        self.next_number = self._stored_next_number()

    @property
    def root(self) -> PageId:
        return self.older_root or self._store.root(roots.CATALOG)

    def take_number(self) -> int:
        """A number for an inode or a tree. One counter serves every tree and is never set back."""
        if self.next_number >> INODE_BITS:
            raise refuse(errno.ENOSPC, "the image has used up its inode numbers: copy it afresh")
        self.next_number += 1
        return self.next_number - 1

    def get(self, kind: Kind, name: bytes) -> TreeRecord | None:
        key = key_of(kind, name)
        value = self._stored().get(key)
        return None if value is None else TreeRecord.decode(key, value)

    def host_base(self, tree_id: int) -> TreeRecord | None:
        """None unless the tree is lazy."""
        if not self._store.header.features & Feature.LAZY_TREES:
            return None
        return self.get(Kind.BASE, host_base_name(tree_id))

    def records(self, kind: Kind) -> Iterator[TreeRecord]:
        found = self._stored().items(bytes([kind]), bytes([kind + 1]))
        return starmap(TreeRecord.decode, found)

    def update(self, transaction: Transaction, changes: Mapping[bytes, TreeRecord | None]) -> None:
        values = {key: record.encode() if record else None for key, record in changes.items()}
        writer = BTreeWriter.at_root(transaction, roots.CATALOG)
        writer.update({**values, COUNTER_KEY: COUNTER.pack(self.next_number)})

    def _stored(self) -> BTree:
        return self._store.tree(self.root, roots.CATALOG)

    def settings(self) -> dict[str, str]:
        """Those that are stored, whether or not this version knows them."""
        found = self._stored().items(_SETTING_PREFIX, bytes([_SETTING_PREFIX[0] + 1]))
        return {
            key[1:].decode(errors="replace"): value[1:].decode(errors="replace")
            for key, value in found
            if is_setting(key, value)
        }

    def update_settings(self, transaction: Transaction, values: Mapping[str, str | None]) -> None:
        BTreeWriter.at_root(transaction, roots.CATALOG).update(
            {
                _SETTING_PREFIX + name.encode(): None if text is None else PLAIN + text.encode()
                for name, text in values.items()
            }
        )

    def edit_tree(self, transaction: Transaction, record: TreeRecord) -> BTreeWriter:
        """A writer for a file tree. The caller stores the record again if its root changes."""
        if transaction.roots[roots.SAVEPOINTS] != NO_PAGE:
            # A savepoint shares the catalog, so the count of the tree's root proves nothing yet.
            self.update(transaction, {record.key: record})
        return BTreeWriter(transaction, record.root, roots.FILES)

    def _stored_next_number(self) -> int:
        if self.root == NO_PAGE:
            return ROOT + 1
        try:
            value = self._stored().get(COUNTER_KEY)
        except DamageError as error:
            raise DamageError(
                f"in the catalog, {error.strerror}: run `fusefs fsck -y` on a copy"
            ) from None
        if value is None or len(value) != COUNTER.size:
            raise DamageError("the catalog has lost its counter: run `fusefs fsck -y` on a copy")
        return int(COUNTER.unpack(value)[0])
