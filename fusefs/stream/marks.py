"""Marks: the snapshots that `backup` takes, so that the next one has something to start from.

The source keeps only the last for each tree, and the backup keeps them all. So a file that the
source has lost since is still in the backup.
"""

import re
import time
from collections.abc import Collection, Generator

from xxhash import xxh3_64_hexdigest, xxh3_128

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.limits import INODE_BITS
from fusefs.fs.tree.sharing import free_name
from fusefs.storage import NO_PAGE
from fusefs.stream.following import add_differences


def prefix_of(source_uuid: bytes, backup_uuid: bytes) -> bytes:
    """What the names of one pair's marks start with."""
    return f"backup-{xxh3_64_hexdigest(source_uuid + backup_uuid)[:6]}-".encode()


def is_mark(name: bytes) -> bool:
    """Of any pair."""
    return bool(re.fullmatch(rb"backup-[0-9a-f]{6}-\d{8}-\d{6}(-\d+)?", name))


def of_prefix(fs: FileSystem, prefix: bytes) -> list[TreeRecord]:
    return [it for it in snapshots.records(fs, Kind.SNAPSHOT) if it.name.startswith(prefix)]


def current(fs: FileSystem, prefix: bytes, tree: TreeRecord) -> TreeRecord | None:
    """The mark that is just like a tree."""
    marks = reversed(of_prefix(fs, prefix))
    return next((mark for mark in marks if snapshots.is_copy_of(fs, mark, tree)), None)


def take(fs: FileSystem, prefix: bytes, names: Collection[bytes]) -> None:
    """One for each tree that has changed, with none of these names. The caller commits."""
    for record in snapshots.living(fs):
        if not current(fs, prefix, record):
            tree = snapshots.open_tree(fs, record.kind, record.name)
            name = free_name(fs, prefix, names)
            snapshots.take(fs, name, tree, if_changed=False, automatic=False)


def stand_in(
    fs: FileSystem, prefix: bytes, names: Collection[bytes], tree: FileTree, line: int
) -> Generator[None, None, TreeRecord]:
    """A mark that only the stream has, for a frozen tree of an image that cannot take one.

    Its identity follows from what it holds, so that a tree that has not changed is not sent again.
    """
    record = tree.record
    last = [None, *snapshots.records(fs, Kind.SNAPSHOT)][-1]
    digest = xxh3_128(fs.store.header.uuid + (last.uuid if last else b""))
    yield from add_differences(fs, digest, last.root if last else NO_PAGE, tree)
    identity = (1 << INODE_BITS) - 1 - line, record.files, time.time_ns(), digest.digest()
    name = free_name(fs, prefix, names)
    return TreeRecord(Kind.SNAPSHOT, name, record.root, *identity, source_id=record.tree_id)
