"""The layers assembled, bottom first. Only `storage` itself looks inside."""

from dataclasses import asdict

from fusefs.storage.checkpoint import Checkpointer
from fusefs.storage.dedup import DedupIndex
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_recycler import PageRecycler
from fusefs.storage.space.policy import Space
from fusefs.storage.transactions.manager import TransactionManager
from fusefs.storage.trees.data_blocks import DataBlocks


class Layers:
    def __init__(self, blocks: FileBlock, cache_bytes: int) -> None:
        self.pages = blocks.cache.pages
        self.blocks = blocks
        self.manager = TransactionManager(blocks, cache_bytes // 2)
        self.nodes = self.manager.cache
        self.data_blocks = DataBlocks(self.manager, cache_bytes)
        self.dedup = DedupIndex(blocks)
        self.recycler = PageRecycler(self.manager, self.dedup)
        self.checkpointer = Checkpointer(blocks, self.manager, self.recycler)
        self.space = Space(self.manager, self.recycler, self.checkpointer, cache_bytes)

    def statistics(self) -> dict[str, dict[str, int]]:
        """Each layer's counters since the image was opened."""
        counts, nodes = self.manager.counts, self.nodes
        return {
            "page_io": dict(self.pages.io_counters),
            "page_cache": {**self.pages.counters, "pages": len(self.pages)},
            "block_cache": dict(self.blocks.cache.counters),
            "file_block": dict(self.blocks.counters),
            "data_map": {"updates": counts.update_count, "allocated": counts.allocated},
            "metadata_map": {
                "updates": counts.metadata.update_count,
                "page_writes": counts.write_count + counts.metadata.write_count,
                "allocated": counts.metadata.allocated,
            },
            "page_allocator": asdict(self.manager.allocator.statistics()),
            "page_recycler": dict(self.recycler.counters),
            "cached_extent": {
                **nodes.counters,
                "nodes": len(nodes),
                "bytes": nodes.footprint_bytes,
            },
            "journal": dict(self.manager.journal.counters),
        }
