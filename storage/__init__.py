"""A crash-safe, checksummed store of reference-counted blocks. It knows nothing of files.

The rest of fusefs uses these names, and the modules `errors`, `limits`, `location`, `sealing`,
`states` and `check`. The import contract refuses any other way in. All may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusefs.storage.dedup import BlockWriter as BlockWriter
    from fusefs.storage.file_block.cipher import MasterKey as MasterKey
    from fusefs.storage.file_block.header import Feature as Feature
    from fusefs.storage.file_block.header import Settings as Settings
    from fusefs.storage.file_block.storing import Storing as Storing
    from fusefs.storage.filling import Filler as Filler
    from fusefs.storage.foreign import ForeignBlocks as ForeignBlocks
    from fusefs.storage.page_id import FOREIGN as FOREIGN
    from fusefs.storage.page_id import NO_PAGE as NO_PAGE
    from fusefs.storage.page_id import PageId as PageId
    from fusefs.storage.pages.backends.memory import MemoryPageIO as MemoryPageIO
    from fusefs.storage.pages.disk_cache import FillingCache as FillingCache
    from fusefs.storage.pages.page_io import Buffer as Buffer
    from fusefs.storage.pages.page_io import PageIO as PageIO
    from fusefs.storage.pages.published import PublishedPageIO as PublishedPageIO
    from fusefs.storage.pages.read_ahead import WINDOW_GROWTH as WINDOW_GROWTH
    from fusefs.storage.pages.read_ahead import SequentialReader as SequentialReader
    from fusefs.storage.pages.slow_io import IMPATIENCE as IMPATIENCE
    from fusefs.storage.pages.slow_io import SlowPageIO as SlowPageIO
    from fusefs.storage.pages.slow_io import WouldWait as WouldWait
    from fusefs.storage.pages.syncs import Sync as Sync
    from fusefs.storage.progress import Progress as Progress
    from fusefs.storage.space.policy import Reserve as Reserve
    from fusefs.storage.space.policy import Usage as Usage
    from fusefs.storage.store import Store as Store
    from fusefs.storage.transactions.transaction import Transaction as Transaction
    from fusefs.storage.trees.btree import BTree as BTree
    from fusefs.storage.trees.btree_writer import BTreeWriter as BTreeWriter
    from fusefs.storage.trees.data_blocks import DataBlocks as DataBlocks
    from fusefs.storage.trees.data_blocks import Place as Place
    from fusefs.storage.trees.pruner import Pruner as Pruner
    from fusefs.storage.trees.sparse_bitmap import SparseBitmap as SparseBitmap
    from fusefs.storage.trees.tree_node import PLAIN as PLAIN
    from fusefs.storage.trees.tree_node import link_to as link_to
    from fusefs.storage.trees.tree_node import target_of as target_of
else:
    # A command that only talks to a daemon must not wait for the whole stack to load.
    _NAMES_BY_MODULE = {
        "dedup": "BlockWriter",
        "file_block.cipher": "MasterKey",
        "file_block.header": "Feature Settings",
        "file_block.storing": "Storing",
        "filling": "Filler",
        "foreign": "ForeignBlocks",
        "page_id": "FOREIGN NO_PAGE PageId",
        "pages.backends.memory": "MemoryPageIO",
        "pages.disk_cache": "FillingCache",
        "pages.page_io": "Buffer PageIO",
        "pages.published": "PublishedPageIO",
        "pages.read_ahead": "WINDOW_GROWTH SequentialReader",
        "pages.slow_io": "IMPATIENCE SlowPageIO WouldWait",
        "pages.syncs": "Sync",
        "progress": "Progress",
        "space.policy": "Reserve Usage",
        "store": "Store",
        "transactions.transaction": "Transaction",
        "trees.btree": "BTree",
        "trees.btree_writer": "BTreeWriter",
        "trees.data_blocks": "DataBlocks Place",
        "trees.pruner": "Pruner",
        "trees.sparse_bitmap": "SparseBitmap",
        "trees.tree_node": "PLAIN link_to target_of",
    }
    _HOMES = {name: home for home, names in _NAMES_BY_MODULE.items() for name in names.split()}

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
