"""A crash-safe, checksummed store of reference-counted blocks. It knows nothing of files.

The rest of fusefs uses these names, and the modules `errors`, `limits`, `location`, `sealing`,
`states` and `check`. The import contract refuses any other way in. All may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "FOREIGN",
    "IMPATIENCE",
    "NO_PAGE",
    "PLAIN",
    "WINDOW_GROWTH",
    "BTree",
    "BTreeWriter",
    "BlockWriter",
    "Buffer",
    "DataBlocks",
    "Feature",
    "Filler",
    "FillingCache",
    "ForeignBlocks",
    "MasterKey",
    "MemoryPageIO",
    "PageIO",
    "PageId",
    "Place",
    "Progress",
    "Pruner",
    "PublishedPageIO",
    "Reserve",
    "SequentialReader",
    "Settings",
    "SlowPageIO",
    "SparseBitmap",
    "Store",
    "Storing",
    "Sync",
    "Transaction",
    "Usage",
    "WouldWait",
    "link_to",
    "target_of",
]

if TYPE_CHECKING:
    from fusefs.storage.dedup import BlockWriter
    from fusefs.storage.file_block.cipher import MasterKey
    from fusefs.storage.file_block.header import Feature, Settings
    from fusefs.storage.file_block.storing import Storing
    from fusefs.storage.filling import Filler
    from fusefs.storage.foreign import ForeignBlocks
    from fusefs.storage.page_id import FOREIGN, NO_PAGE, PageId
    from fusefs.storage.pages.backends.memory import MemoryPageIO
    from fusefs.storage.pages.disk_cache import FillingCache
    from fusefs.storage.pages.page_io import Buffer, PageIO
    from fusefs.storage.pages.published import PublishedPageIO
    from fusefs.storage.pages.read_ahead import WINDOW_GROWTH, SequentialReader
    from fusefs.storage.pages.slow_io import IMPATIENCE, SlowPageIO, WouldWait
    from fusefs.storage.pages.syncs import Sync
    from fusefs.storage.progress import Progress
    from fusefs.storage.space.policy import Reserve, Usage
    from fusefs.storage.store import Store
    from fusefs.storage.transactions.transaction import Transaction
    from fusefs.storage.trees.btree import BTree
    from fusefs.storage.trees.btree_writer import BTreeWriter
    from fusefs.storage.trees.data_blocks import DataBlocks, Place
    from fusefs.storage.trees.pruner import Pruner
    from fusefs.storage.trees.sparse_bitmap import SparseBitmap
    from fusefs.storage.trees.tree_node import PLAIN, link_to, target_of
else:
    # A command that only talks to a daemon must not wait for the whole stack to load.
    _HOMES = {
        "Usage": "space.policy",
        "BTree": "trees.btree",
        "BTreeWriter": "trees.btree_writer",
        "BlockWriter": "dedup",
        "Buffer": "pages.page_io",
        "DataBlocks": "trees.data_blocks",
        "MemoryPageIO": "pages.backends.memory",
        "NO_PAGE": "page_id",
        "FOREIGN": "page_id",
        "Filler": "filling",
        "ForeignBlocks": "foreign",
        "MasterKey": "file_block.cipher",
        "PLAIN": "trees.tree_node",
        "PageIO": "pages.page_io",
        "PageId": "page_id",
        "Place": "trees.data_blocks",
        "Progress": "progress",
        "Pruner": "trees.pruner",
        "Reserve": "space.policy",
        "Settings": "file_block.header",
        "SparseBitmap": "trees.sparse_bitmap",
        "Store": "store",
        "Storing": "file_block.storing",
        "Sync": "pages.syncs",
        "Transaction": "transactions.transaction",
        "Feature": "file_block.header",
        "FillingCache": "pages.disk_cache",
        "WINDOW_GROWTH": "pages.read_ahead",
        "SequentialReader": "pages.read_ahead",
        "IMPATIENCE": "pages.slow_io",
        "PublishedPageIO": "pages.published",
        "SlowPageIO": "pages.slow_io",
        "WouldWait": "pages.slow_io",
        "link_to": "trees.tree_node",
        "target_of": "trees.tree_node",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
