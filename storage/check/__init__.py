"""Verifying and rebuilding a store, with no trust in its maps. Start at `survey`."""

from fusefs.storage.check.carve import open_for_salvage
from fusefs.storage.check.dedup import find_wrong_entries
from fusefs.storage.check.inventory import Held, Inventory
from fusefs.storage.check.live import (
    find_suspects,
    holding,
    last_checkpoint,
    mend_data,
    stage_good_copies,
    weak_block_count,
)
from fusefs.storage.check.lost import Remaker, lost_blocks, stored_with
from fusefs.storage.check.rebuild import Rebuild
from fusefs.storage.check.repairing import Repairing, rewrite_bad_copies
from fusefs.storage.check.salvage import Salvage
from fusefs.storage.check.sparse_array import SparseArray
from fusefs.storage.check.strays import Stray, graft
from fusefs.storage.check.survey import Survey
from fusefs.storage.check.walk import Gap, Leaves, Schema, Shape
from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import KEY_MASK, describe
from fusefs.storage.transactions.node_cache import NodeSource
from fusefs.storage.trees.forwards import FORWARDS_ROOT
from fusefs.storage.trees.page_sums import SUMS_ROOT
from fusefs.storage.trees.tree_node import LINK_BYTES, TreeNode

__all__ = [
    "DEDUP_ROOT",
    "FORWARDS_ROOT",
    "KEY_MASK",
    "LINK_BYTES",
    "SUMS_ROOT",
    "FileBlock",
    "Gap",
    "Held",
    "Inventory",
    "Leaves",
    "NodeSource",
    "Rebuild",
    "Remaker",
    "Repairing",
    "Salvage",
    "Schema",
    "Shape",
    "SparseArray",
    "Stray",
    "Survey",
    "TreeNode",
    "describe",
    "find_suspects",
    "find_wrong_entries",
    "graft",
    "holding",
    "last_checkpoint",
    "lost_blocks",
    "mend_data",
    "open_for_salvage",
    "rewrite_bad_copies",
    "stage_good_copies",
    "stored_with",
    "weak_block_count",
]
