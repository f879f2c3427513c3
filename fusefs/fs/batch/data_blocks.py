"""Reading blocks of file data. The kernel caches files, so only a few recent blocks are kept."""

from collections import OrderedDict

from fusefs.storage import Buffer, PageId, Store
from fusefs.storage.limits import BLOCK_BYTES


class DataBlocks:
    def __init__(self, store: Store, cache_bytes: int) -> None:
        self.read_range = store.read_range
        self._read = store.read_block
        self._recent: OrderedDict[PageId, Buffer] = OrderedDict()
        self._recent_limit = max(4, cache_bytes // 8 // BLOCK_BYTES)

    def read(self, page_id: PageId, *, keep: bool = False) -> Buffer:
        """`keep` it if the rest may be wanted soon. A PageId's data never changes."""
        data = self._recent.get(page_id)
        if data is None:
            data = self._read(page_id)
            if keep:
                self._recent[page_id] = data
                if len(self._recent) > self._recent_limit:
                    self._recent.popitem(last=False)
        return data
