"""A FileBlock in memory."""

from fusefs.storage.file_block.cipher import KdfCost
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.file_block.header import Settings
from fusefs.storage.store import open_cache
from tests.crash.faulty_io import FaultyPageIO


def checkpoint(blocks, anchor):
    """FileBlock's share of a checkpoint."""
    blocks.rewrite_weak()
    blocks.save_keys()
    blocks.write_anchor(anchor)
    blocks.placer.save_extent_map()
    blocks.cache.sync()
    for _ in blocks.switching_to(blocks.seal_superblock()):
        blocks.cache.sync()


def create(passphrase=None, **keywords):
    settings = Settings(kdf=KdfCost(8, 1, 1))
    blocks = FileBlock.create(open_cache(FaultyPageIO(), 0), settings, passphrase, **keywords)
    checkpoint(blocks, b"first")
    return blocks
