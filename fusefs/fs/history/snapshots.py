"""Making and deleting snapshots and branches. Each changes the catalog, and copies no tree."""

import errno
from typing import NamedTuple

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases
from fusefs.fs.records import roots
from fusefs.fs.records.catalog import AUTOMATIC, Kind, TreeRecord
from fusefs.fs.records.inode import ROOT, wait_past
from fusefs.fs.records.limits import MAX_NAME_BYTES, is_valid_name, refuse
from fusefs.fs.tree import sharing
from fusefs.fs.tree.image import differing_inodes
from fusefs.storage import Reserve


class Taken(NamedTuple):
    name: bytes
    is_new: bool  # If not, it is the last snapshot, which is the same as the tree.


def records(fs: FileSystem, kind: Kind) -> list[TreeRecord]:
    """Oldest first."""
    return sorted(fs.batch.catalog.records(kind), key=lambda record: record.tree_id)


def living(fs: FileSystem) -> list[TreeRecord]:
    """The main tree, and then the branches, oldest first, with every change so far."""
    fs.flush()
    return [*records(fs, Kind.MAIN), *records(fs, Kind.BRANCH)]


def open_tree(fs: FileSystem, kind: Kind, name: bytes) -> FileTree:
    if kind is not Kind.MAIN:
        check_name(kind, name)
    tree = fs.tree(kind, name)
    if tree is None:
        noun = kind.name.lower()
        raise refuse(errno.ENOENT, f"there is no such {noun}: `fusefs {noun} list` shows them")
    return tree


def check_name(kind: Kind, name: bytes) -> None:
    noun = kind.name.lower()
    if len(name) > MAX_NAME_BYTES:
        raise refuse(errno.ENAMETOOLONG, f"a {noun}'s name cannot be over 255 bytes: shorten it")
    if not is_valid_name(name):
        raise refuse(
            errno.EINVAL,
            f"a {noun}'s name cannot be empty, . or .., or hold a slash: choose another",
        )


def is_as_made(main: FileTree) -> bool:
    return main.files == 1 and main.inode(ROOT).ctime_ns == main.record.created_ns


def create(fs: FileSystem, kind: Kind, name: bytes, source: FileTree) -> None:
    record = _add(fs, kind, name, source, 0)
    fs.commit()
    # Change times come from a coarse clock, and must tell what came after a new branch.
    if kind is Kind.BRANCH:
        wait_past(record.created_ns)


def take(
    fs: FileSystem, name: bytes | None, source: FileTree, *, if_changed: bool, automatic: bool
) -> Taken:
    """A snapshot, which the caller commits."""
    if name is not None:
        check_name(Kind.SNAPSHOT, name)
    last = _last_if_same(fs, source) if if_changed else None
    # One that will be pruned cannot stand in for one that a person named.
    if last and (name is None or automatic or not last.is_automatic):
        return Taken(last.name, False)
    name = sharing.free_name(fs, b"auto-" * automatic) if name is None else name
    _add(fs, Kind.SNAPSHOT, name, source, AUTOMATIC * automatic)
    return Taken(name, True)


def rename(fs: FileSystem, old: bytes, new: bytes) -> None:
    """The snapshot is automatic no more, even if its name stays."""
    record = open_tree(fs, Kind.SNAPSHOT, old).record
    if new != old:
        check_free(fs, Kind.SNAPSHOT, new)
    renamed = record._replace(name=new, flags=record.flags & ~AUTOMATIC)
    fs.prepare(2 * LEAF_BYTES, Reserve.SOME)
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, {record.key: None, renamed.key: renamed})
    fs.refresh_trees()
    fs.commit()


def delete(fs: FileSystem, kind: Kind, *names: bytes) -> None:
    """All or none, and with their bases."""
    if doomed := [open_tree(fs, kind, name).record for name in names]:
        doomed += bases.of_trees(fs, {record.tree_id for record in doomed})
        sharing.drop(fs, [record.key for record in doomed])


def _add(fs: FileSystem, kind: Kind, name: bytes, source: FileTree, flags: int) -> TreeRecord:
    check_free(fs, kind, name)
    if source.deleted:
        raise refuse(errno.ESTALE)
    sharing.prepare(fs, Reserve.ALL, [source])
    if flags:
        fs.require_format_2()
    with fs.store.transaction() as transaction:
        record = sharing.share(fs, transaction, source.record, kind, name, flags)
        if kind is Kind.BRANCH and (base := bases.of_new_branch(fs, record, source.record)):
            fs.batch.catalog.update(transaction, base)
    return record


def check_free(fs: FileSystem, kind: Kind, name: bytes) -> None:
    check_name(kind, name)
    if fs.batch.catalog.get(kind, name):
        noun = kind.name.lower()
        raise refuse(errno.EEXIST, f"a {noun} of that name exists: delete it, or choose another")


def is_copy_of(fs: FileSystem, snapshot: TreeRecord, tree: TreeRecord) -> bool:
    """Whether only the tree's orphans, which no snapshot has, tell the two apart."""
    files = FileTree(fs.batch, tree)
    differing = differing_inodes(fs.store.tree(snapshot.root, roots.FILES), files.stored)
    return all((inode := files.find(number)) and not inode.nlink for number, _ in differing)


def _last_if_same(fs: FileSystem, tree: FileTree) -> TreeRecord | None:
    fs.flush()
    source_id = sharing.source_id_of(fs, tree.record)
    own = [record for record in records(fs, Kind.SNAPSHOT) if record.source_id == source_id]
    return own[-1] if own and is_copy_of(fs, own[-1], tree.record) else None
