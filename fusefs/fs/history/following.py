"""What differs between two states of one image, each open for reading."""

from dataclasses import dataclass, field

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.storage.states import differing_keys


@dataclass
class TreeChanges:
    """Those that concern what the earlier state had. A new folder's contents are not among them."""

    parents: dict[int, int] = field(default_factory=dict)
    """Each inode that has changed, with one directory that it lay in, or 0."""
    deleted: set[int] = field(default_factory=set)
    names: set[tuple[int, bytes]] = field(default_factory=set)


def same_tree(fs: FileSystem, record: TreeRecord) -> FileTree | None:
    tree = fs.tree(record.kind, record.name)
    return tree if tree and tree.record.tree_id == record.tree_id else None


def changes_of(
    old: FileSystem, new: FileSystem, records: list[TreeRecord]
) -> list[TreeChanges | None]:
    """For each of these trees of `old`. It is None if `new` lacks the tree."""
    pairs = [(same_tree(old, record), same_tree(new, record)) for record in records]
    root_pairs = [(a.record.root, b.record.root) for a, b in pairs if a and b]
    # Trees share nodes, so a key is not known to be of one tree until it is looked up there.
    keys = sorted(set(differing_keys(old.store, new.store, roots.FILES, root_pairs)))
    return [_among(keys, before, after) if before and after else None for before, after in pairs]


def _among(keys: list[bytes], before: FileTree, after: FileTree) -> TreeChanges:
    changes, new_number = TreeChanges(), before.batch.catalog.next_number
    for key in [] if before.kind is Kind.SNAPSHOT else keys:
        number, kind, rest = items.split_key(key)
        if number >= new_number:
            break
        is_known = number in changes.parents and kind != items.ENTRY
        if is_known or before.stored.get(key) == after.stored.get(key):
            continue
        if number not in changes.parents:
            if (inode := before.find(number)) is None:
                continue
            changes.parents[number] = inode.parent
            if after.find(number) is None:
                changes.deleted.add(number)
        if kind == items.ENTRY:
            changes.names.add((number, rest))
    return changes
