"""Writing a batch: every waiting change of every tree goes into the B+trees in one transaction."""

from fusefs.fs.batch import orphan_set
from fusefs.fs.batch.extents import Changes, ExtentWriter
from fusefs.fs.batch.tree_state import TreeState
from fusefs.fs.records import items
from fusefs.fs.records.catalog import Catalog, TreeRecord
from fusefs.fs.records.inode import Inode
from fusefs.storage import BlockWriter, BTreeWriter, DataBlocks, Store

# A file whose data was written, with its new `mapped_bytes` and `inline`.
_Written = list[tuple[Inode, int, bytes]]


def write_trees(store: Store, catalog: Catalog, trees: list[TreeState]) -> None:
    """If this fails, the changes still wait, and the trees are as they were."""
    written: _Written = []
    with store.transaction() as transaction:
        blocks, data_blocks = store.block_writer(transaction), store.data_blocks
        records = [
            _write_tree(
                tree, catalog.edit_tree(transaction, tree.record), data_blocks, blocks, written
            )
            for tree in trees
        ]
        blocks.finish()
        orphans = [orphan_set.update(tree, transaction) for tree in trees]
        changed = {
            new.key: new for new, tree in zip(records, trees, strict=True) if new != tree.record
        }
        if changed or any(inode.is_new for tree in trees for inode in tree.dirty.values()):
            catalog.update(transaction, changed)
    with store.latch.tripping_on_bugs():
        for inode, mapped_bytes, inline in written:
            inode.mapped_bytes, inode.inline = mapped_bytes, inline
        for tree, record, stored_orphans in zip(trees, records, orphans, strict=True):
            tree.record, tree.stored.root, tree.stored_orphans = record, record.root, stored_orphans
            for inode in tree.dirty.values():
                inode.is_new = False
                inode.pending = inode.data = inode.cut = inode.hole = None
                tree.remember(inode)
            tree.dirty = {}


def _write_tree(
    tree: TreeState,
    writer: BTreeWriter,
    data_blocks: DataBlocks,
    blocks: BlockWriter,
    written: _Written,
) -> TreeRecord:
    changes: Changes = {}
    extents = ExtentWriter(writer, changes, data_blocks, blocks)
    for number, inode in tree.dirty.items():
        value = None
        if not inode.deleted:
            mapped_bytes, inline = inode.mapped_bytes, inode.inline
            if inode.data or inode.cut is not None or inode.hole:
                mapped_bytes, inline = extents.write(inode)
                written.append((inode, mapped_bytes, inline))
            value = inode.encode(mapped_bytes, inline)
        elif inode.is_new:
            continue
        elif inode.mapped_bytes or inode.xattr_bytes or inode.cut is not None:
            writer.delete_range(*items.inode_range(number))
            continue
        changes[items.prefix(number, items.INODE)] = value
        if inode.pending:
            changes.update(inode.pending)
    writer.update(changes)
    return tree.record._replace(root=writer.root, files=max(0, tree.files))
