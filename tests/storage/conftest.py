import pytest

from fusefs.storage import NO_PAGE, BTreeWriter, link_to
from fusefs.storage.check import Leaves, Survey, last_checkpoint
from fusefs.storage.file_block.free_pool import NO_LIMIT
from fusefs.storage.file_block.header import Settings
from fusefs.storage.store import Store
from tests.crash.faulty_io import FaultyPageIO
from tests.storage.stores import CACHE_BYTES, OWNER

SCHEMA = {3: Leaves.BITMAPS, 5: Leaves.NO_LINKS, 6: OWNER, OWNER: Leaves.DATA}


@pytest.fixture
def store():
    """An empty store on a disk that records its I/O. The checker surveys it afterwards."""
    store = Store.create(FaultyPageIO(), CACHE_BYTES, Settings())
    store.checkpoint()
    yield store
    store.io.host_bytes = 1 << 32
    store.layers.blocks.pool.cap_pages = NO_LIMIT
    with store.transaction() as transaction:  # The checker wants each root's owner in its slot.
        for slot in (1, 2, 3, 4):
            if (root := transaction.roots[slot]) and store.layers.nodes.read_any(
                root
            ).owner == OWNER:
                BTreeWriter.at_root(transaction, 6).update({bytes([slot]): link_to(root)})
                transaction.set_root(slot, NO_PAGE)
    store.checkpoint()
    survey = Survey(last_checkpoint(store), SCHEMA)
    list(survey.run())
    assert not survey.findings.all
