"""Putting a received main tree or branch in its place, if that discards nobody's work.

A tree that was received carries a mark: when it was sent, and a digest of the sending image's UUID
and of how the tree differs from a snapshot. While that holds, a later stream may replace it.
"""

import os
import re
import struct
from collections.abc import Container, Generator, Iterator
from contextlib import ExitStack
from itertools import count
from typing import NamedTuple

from xxhash import xxh3_64, xxh3_128

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, snapshots
from fusefs.fs.history.change_times import differ_in_more
from fusefs.fs.history.retention import RECEIVED_MARK
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image import frozen
from fusefs.fs.tree.users import Users
from fusefs.storage import NO_PAGE, PageId
from fusefs.stream.records import History

_SIZES = struct.Struct("<HH")
_STEP_ITEMS = 512
_STEM_BYTES = 230


class Arrived(NamedTuple):
    draft: Draft
    name: bytes  # Empty for the main tree.
    tree_id: int  # For a branch that is new here.
    created_ns: int
    near_id: int  # A snapshot that it is much like, or 0.
    base: bases.Base | None  # A branch's, with the main tree.


def put_in_place(
    fs: FileSystem, users: Users, history: History, arrived: Arrived, taken: Container[bytes]
) -> Generator[None, None, tuple[bytes, list[str]]]:
    """Returns the name that it got, which is none of `taken` unless it is its own, and warnings."""
    digest = yield from _digest(fs, arrived.draft.files, arrived.near_id, history.origin)
    for name in names_for(arrived.name, taken):
        kind = Kind.BRANCH if name else Kind.MAIN
        with ExitStack() as stack:
            tree = fs.tree(kind, name)
            seen = stack.enter_context(frozen(fs, tree)) if tree else None
            if seen and not (yield from _may_go(fs, seen, history)):
                continue
            fs.flush()
            old = fs.batch.catalog.get(kind, name)
            # A write to a frozen tree gives it a new root.
            if old != (seen and seen.record) or (tree and users.is_in_use(tree)):
                continue
            record = arrived.draft.filling(old or _new_branch(fs, arrived, name))
            if fs.store.header.version > 1:
                mark = RECEIVED_MARK.pack(history.sent_ns, digest)
                record = record._replace(source_id=arrived.near_id, spare=mark)
            records: bases.Records = {record.key: record}
            if name:  # Its old bases say nothing of its new state.
                records |= {it.key: None for it in bases.of_trees(fs, [record.tree_id])}
                records |= bases.setting(fs, record.tree_id, bases.MAIN_ID, arrived.base)
            return name, arrived.draft.publish(tree, users, records=records).warnings
    raise AssertionError("the names never end")


def _new_branch(fs: FileSystem, arrived: Arrived, name: bytes) -> TreeRecord:
    tree_id = arrived.tree_id if name == arrived.name else 0
    tree_id = tree_id or fs.batch.catalog.take_number()
    return TreeRecord(Kind.BRANCH, name, NO_PAGE, tree_id, 0, arrived.created_ns, os.urandom(16))


def is_name_for(own: bytes, name: bytes) -> bool:
    return name == own or bool(re.fullmatch(re.escape(_stem(own)) + rb"(-\d+)?", name))


def _stem(own: bytes) -> bytes:
    return (own or b"main")[:_STEM_BYTES] + b".received"


def names_for(own: bytes, taken: Container[bytes]) -> Iterator[bytes]:
    """Its own, and then those under which a tree may be set aside."""
    yield own
    stem = _stem(own)
    for number in count(1):
        if (name := stem if number == 1 else b"%s-%d" % (stem, number)) not in taken:
            yield name


def _may_go(fs: FileSystem, tree: FileTree, history: History) -> Generator[None, None, bool]:
    """Whether it is empty, or as an earlier stream of this sender left it, or in a snapshot."""
    if tree.kind is Kind.MAIN and snapshots.is_as_made(tree):
        return True
    sent_ns, digest = RECEIVED_MARK.unpack(tree.record.spare)
    if 0 < sent_ns <= history.sent_ns and digest == (
        yield from _digest(fs, tree, tree.record.source_id, history.origin)
    ):
        return True
    for record in reversed(snapshots.records(fs, Kind.SNAPSHOT)):
        if snapshot := fs.tree(Kind.SNAPSHOT, record.name):
            with frozen(fs, snapshot) as seen:
                if not ((yield from differ_in_more(tree.stored, seen.stored)) or snapshot.deleted):
                    return True
        yield
    return False


def _digest(
    fs: FileSystem, tree: FileTree, near_id: int, origin: bytes
) -> Generator[None, None, int]:
    """If that snapshot has gone, the digest is of the whole tree, and so another."""
    found = (old for old in fs.batch.catalog.records(Kind.SNAPSHOT) if old.tree_id == near_id)
    root = next((record.root for record in found), NO_PAGE)
    digest = xxh3_64(origin + struct.pack("<Q", root and near_id))
    yield from add_differences(fs, digest, root, tree)
    return digest.intdigest()


def add_differences(
    fs: FileSystem, digest: xxh3_64 | xxh3_128, root: PageId, tree: FileTree
) -> Iterator[None]:
    """How a frozen tree differs from the one at a root, which may be no page."""
    with fs.store.guard(root or tree.record.root):
        differences = fs.store.tree(root, roots.FILES).differences(tree.stored)
        for done, (key, _, value) in enumerate(differences, 1):
            digest.update(_SIZES.pack(len(key), len(value or b"")) + key + (value or b""))
            if not done % _STEP_ITEMS:
                yield
