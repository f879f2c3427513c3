"""Making files of blocks of data that have lost their extents.

A file's blocks are written in order, and all but the last are full. So a run of neighbours that
ends with a short one is most often one whole file. The mender gives each an inode and a name.
"""

from collections.abc import Iterator

from fusefs.fs.records import items, roots
from fusefs.storage import NO_PAGE, PageId
from fusefs.storage.check import Gap, Inventory, Shape, Stray, TreeNode, graft
from fusefs.storage.limits import BLOCK_BYTES

_LEAF_ITEMS = 256


def tree_of_blocks(
    inventory: Inventory, blocks: list[PageId], first_number: int
) -> tuple[PageId, int]:
    """The root of a tree that holds only extents, and the first inode number that it leaves."""
    extents = list(_extents(inventory, blocks, first_number))
    leaves: list[Stray] = []
    for start in range(0, len(extents), _LEAF_ITEMS):
        part = extents[start : start + _LEAF_ITEMS]
        keys = [items.extent_key(number, extent.end) for number, extent in part]
        leaf = TreeNode(roots.FILES, 0, keys, [extent.encode() for _, extent in part])
        leaves.append((inventory.add_node(leaf), Shape(roots.FILES, 0, keys[0], keys[-1])))
    return graft(Gap(NO_PAGE, roots.FILES), leaves, inventory), extents[-1][0] + 1


def _extents(
    inventory: Inventory, blocks: list[PageId], first_number: int
) -> Iterator[tuple[int, items.Extent]]:
    number, end, expected = first_number - 1, 0, NO_PAGE
    for page_id in blocks:
        if page_id != expected:
            number, end = number + 1, 0
        size_bytes = inventory.data_bytes(page_id)
        yield number, items.Extent(end, end + size_bytes, page_id, 0)
        end += size_bytes
        expected = page_id + 1 if size_bytes == BLOCK_BYTES else NO_PAGE
