"""The sizes that a user of the store must reckon with."""

from fusefs.storage.file_block.cipher import KEY_BYTES, SALT_BYTES, SEAL_BYTES, WRAPPED_BYTES
from fusefs.storage.file_block.entry import BLOCK_BYTES
from fusefs.storage.file_block.storing import MAX_LEVEL
from fusefs.storage.guests import MAX_GUESTS
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.trees.sparse_bitmap import BITS_PER_LEAF
from fusefs.storage.trees.tree_node import MAX_NODE_BYTES

__all__ = [
    "BITS_PER_LEAF",
    "BLOCK_BYTES",
    "KEY_BYTES",
    "MAX_GUESTS",
    "MAX_LEVEL",
    "MAX_NODE_BYTES",
    "PAGE_SIZE",
    "SALT_BYTES",
    "SEAL_BYTES",
    "WRAPPED_BYTES",
]
