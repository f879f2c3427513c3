"""Generous estimates of the space that a change will take."""

from typing import Final

from fusefs.storage.limits import MAX_NODE_BYTES

# The cost of changing an item that may lie in a leaf of its own: two copies, and their table pages.
LEAF_BYTES: Final = 2 * MAX_NODE_BYTES + (8 << 10)
# The cost of an item, with its name, that joins others in a leaf.
ITEM_BYTES: Final = 1024
