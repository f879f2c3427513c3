"""Writing to a store that has been rebuilt. A full image must be repairable too."""

import errno
from collections.abc import Callable, Generator, Iterable, Iterator

from fusefs.storage.check.live import mend_data, stage_good_copies
from fusefs.storage.check.survey import Survey
from fusefs.storage.check.view import NODE_CACHE_BYTES, reopened
from fusefs.storage.dedup import DEDUP_ROOT
from fusefs.storage.errors import is_no_space
from fusefs.storage.file_block.file_block import FileBlock
from fusefs.storage.page_id import PageId
from fusefs.storage.pages.page_io import PAGE_SIZE
from fusefs.storage.progress import Progress
from fusefs.storage.store import Store
from fusefs.storage.trees import page_sums
from fusefs.storage.trees.btree_writer import BTreeWriter
from fusefs.storage.trees.by_block import listed_blocks

_MIN_EXTRA_PAGES = 256
_STEP_SUMS = 1024


class Repairing:
    def __init__(self, store: Store, survey: Survey) -> None:
        self.store = store
        self._layers = store.layers
        self._pool = store.layers.blocks.pool
        self._cap_pages = survey.view.blocks.superblock.cap_pages

    def replace_damaged_state(self) -> None:
        """The first checkpoint. Until it, the image is as it was."""
        blocks = self._layers.blocks
        self._with_room(self.store.checkpoint)
        blocks.mend_fixed_pages()
        if blocks.slots.damaged_pages():  # No copy was left of the other superblock.
            self._with_room(self.store.checkpoint)
        self._layers.manager.journal.erase()

    def forget_in_index(self, keys: Iterable[bytes]) -> None:
        with self.store.transaction() as transaction:
            BTreeWriter.at_root(transaction, DEDUP_ROOT).update(dict.fromkeys(keys))

    def limit_unwritten(self) -> None:
        self._with_room(self.store.space.account.limit_unwritten)

    def finish(self) -> Iterator[Progress]:
        while self._layers.recycler.has_work:
            self._layers.recycler.step()
            self.limit_unwritten()
            yield Progress(0, 0)
        yield from self._forget_stray_sums()
        self._with_room(self.store.checkpoint)

    def _forget_stray_sums(self) -> Iterator[Progress]:
        """A rebuild drops blocks without the recycler."""
        for lot in listed_blocks(self._layers.manager, page_sums.SUMS_ROOT, _STEP_SUMS):
            if gone := [page_id for page_id in lot if not self._layers.blocks.find(page_id)]:
                with self.store.transaction() as transaction:
                    page_sums.update(transaction, dict.fromkeys(gone))
                self.limit_unwritten()
            yield Progress(0, 0)

    def restore_cap(self) -> Generator[Progress, None, int | None]:
        """Return the cap in bytes, if it has to stay higher than it was."""
        pool = self._pool
        if pool.cap_pages == self._cap_pages:
            return None
        try:
            yield from self.store.space.resize(self._cap_pages * PAGE_SIZE)
        except OSError as error:
            if not is_no_space(error) and error.errno != errno.EINVAL:
                raise
            pool.cap_pages = max(self._cap_pages, pool.page_count)
            self._with_room(self.store.checkpoint)
            return pool.cap_pages * PAGE_SIZE
        return None

    def reopened(self) -> FileBlock:
        return reopened(self._layers.blocks)

    def _with_room(self, write: Callable[[], None]) -> None:
        """The cap gives way while the host has room."""
        pool = self._pool
        while True:
            try:
                return write()
            except OSError as error:
                if not is_no_space(error) or pool.cap_pages >= self.store.io.capacity_pages():
                    raise
            pool.cap_pages += max(_MIN_EXTRA_PAGES, pool.cap_pages // 16)


def rewrite_bad_copies(
    checkpoint: FileBlock, survey: Survey, unmended: set[PageId]
) -> Iterator[Progress]:
    """With no new maps, which would drop what is damaged beyond that."""
    store = Store(reopened(checkpoint), NODE_CACHE_BYTES)
    store.layers.manager.replay()
    for _ in stage_good_copies(store, survey):
        yield Progress(0, 0)
    store.checkpoint()
    yield from mend_data(store, survey, unmended)
