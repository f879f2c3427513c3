import pytest

from fusefs.storage import Settings, Store
from tests.crash.faulty_io import FaultyPageIO
from tests.storage.stores import CACHE_BYTES


@pytest.fixture
def store():
    """These tests count keys that have no blocks, which the checker would rightly call damage."""
    store = Store.create(FaultyPageIO(), CACHE_BYTES, Settings())
    store.checkpoint()
    return store
