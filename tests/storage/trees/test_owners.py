"""A reader that is led into another tree's node gets damage."""

import pytest

from fusefs.storage import NO_PAGE, BTreeWriter, SparseBitmap, link_to
from fusefs.storage.errors import DamageError
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.sparse_bitmap import BitmapLeaf
from fusefs.storage.trees.tree_node import TreeNode
from tests.storage.stores import OWNER, after_power_cut, update

READS = {
    "get": lambda tree: tree.get(b"key"),
    "items": lambda tree: next(tree.items()),
    "path_to": lambda tree: tree.path_to(b"key"),
    "differences": lambda tree: next(tree.differences(BTree(tree.source, NO_PAGE, OWNER))),
}


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize("owners", [[9], [9, OWNER], [OWNER, 9], [OWNER, 9, OWNER]], ids=str)
def test_a_foreign_node_at_any_level_is_damage(store, owners, read):
    with pytest.raises(DamageError, match="does not belong"), store.transaction() as transaction:
        page_id = transaction.add(TreeNode(owners[0], 0, [b"key"], [b"\0secret"]))
        for level, owner in enumerate(owners[1:], 1):
            page_id = transaction.add(TreeNode(owner, level, [b""], [link_to(page_id)]))
        READS[read](BTree(transaction, page_id, OWNER))


def test_a_foreign_leaf_of_a_set_is_damage(store):
    with pytest.raises(DamageError, match="does not belong"), store.transaction() as transaction:
        leaf = transaction.add(BitmapLeaf(OWNER, 0, bits=1))
        BTreeWriter.at_root(transaction, 3).update({bytes(8): link_to(leaf)})
        next(SparseBitmap(3).members(transaction, transaction.roots))


def test_a_stored_node_is_neither_another_owners_nor_file_data(store):
    update(store, {b"key": b"\0secret"})
    store.checkpoint()
    reopened, root = after_power_cut(store), store.root(1)
    assert reopened.tree(root, OWNER).get(b"key") == b"\0secret"
    with pytest.raises(DamageError, match="does not belong"):
        reopened.tree(root, OWNER + 1).get(b"key")
    with pytest.raises(DamageError, match="not the file data"):
        reopened.read_block(root)
