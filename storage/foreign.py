"""The blocks that a fork links to in its origin, read through the origin's own store.

They belong to a tree that the origin keeps frozen, so any state of the origin serves. If a read
fails, the state that was open may only have been replaced, and the origin is opened once more.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

from fusefs.storage.errors import DamageError, OriginError
from fusefs.storage.page_id import FOREIGN, PageId, describe
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.pages.slow_io import IMPATIENCE
from fusefs.storage.store import Store
from fusefs.storage.transactions.cached_extent import State
from fusefs.storage.transactions.node_cache import wrong_type
from fusefs.storage.trees import forwards
from fusefs.storage.trees.data_blocks import Place, Range
from fusefs.storage.trees.tree_node import LINK_BYTES, TreeNode, link_to, target_of

Result = TypeVar("Result")

_SLOW_FAILURE_SECONDS = 5


class ForeignBlocks:
    """Its PageIds are the fork's, and so bear the FOREIGN mark. Every failure is an OriginError."""

    def __init__(self, open_origin: Callable[[], Store]) -> None:
        self.opened: Store | None = None
        self.used_at = self.opened_at = monotonic()
        self._open_origin = open_origin
        self._failure, self._retry_at = "", 0.0

    def store(self) -> Store:
        if self.opened is None:
            if (started_at := monotonic()) < self._retry_at:
                raise OriginError(self._failure)
            try:
                with _patiently():
                    self.opened, self.opened_at = self._open_origin(), monotonic()
            except OriginError as error:
                # A server that does not answer must not hold up all who read the fork's own files.
                if (seconds := monotonic() - started_at) > _SLOW_FAILURE_SECONDS:
                    self._failure, self._retry_at = str(error.strerror), monotonic() + 2 * seconds
                raise
        return self.opened

    def release(self) -> None:
        """Close the origin, until it is next needed."""
        store, self.opened, self._retry_at = self.opened, None, 0.0
        if store:
            store.close()

    def node(self, page_id: PageId) -> TreeNode:
        """A copy whose links bear the mark too."""
        found = self._reading(lambda store: store.layers.nodes.read_any(page_id ^ FOREIGN))
        if not isinstance(found, TreeNode):
            raise _failed(wrong_type(page_id ^ FOREIGN, TreeNode))
        values = [
            link_to(target_of(value) | FOREIGN) + value[LINK_BYTES:]
            if value[0] and len(value) >= LINK_BYTES
            else value
            for value in found.values
        ]
        node = TreeNode(found.owner, found.level, found.keys, values, found.size_bytes)
        node.page_id, node.state, node.version = page_id, State.CLEAN, 0
        return node

    def read(self, page_id: PageId) -> Buffer:
        return self._reading(lambda store: store.read_block(_present(store, page_id)))

    def read_ranges(self, ranges: list[Range]) -> list[Buffer]:
        def read(store: Store) -> list[Buffer]:
            pieces: list[Buffer] = []
            present = [(_present(store, page_id), start, end) for page_id, start, end in ranges]
            store.data_blocks.read_ranges(present, pieces)
            return pieces

        return self._reading(read)

    def places(self, page_ids: list[PageId]) -> list[Place | None]:
        def find(store: Store) -> list[Place | None]:
            if store.data_blocks.is_slow:
                return [None] * len(page_ids)
            return store.data_blocks.places([_present(store, page_id) for page_id in page_ids])

        found = self._reading(find) if page_ids else []
        for place in filter(None, found):
            place.is_foreign = True
        return found

    def read_at(self, place: Place, start: int, end: int) -> Sequence[Buffer] | None:
        """In another state of the origin the block may have moved, and then fails its check."""
        self.used_at = monotonic()
        return self.opened.data_blocks.read_at(place, start, end) if self.opened else None

    def data_bytes(self, page_id: PageId) -> int:
        """The size of a block of data, which is not read."""

        def size(store: Store) -> int:
            found = store.layers.blocks.find(_present(store, page_id))
            if found is None or found.is_metadata:
                raise DamageError(f"{describe(page_id ^ FOREIGN)} does not exist")
            return found.raw_bytes

        return self._reading(size)

    def prefetch(self, page_ids: list[PageId], *, is_guess: bool) -> None:
        with suppress(OSError):  # It is for the read that follows to report.
            self.store().prefetch([page_id ^ FOREIGN for page_id in page_ids], is_guess=is_guess)

    def _reading(self, work: Callable[[Store], Result]) -> Result:
        self.used_at = monotonic()
        if self.opened:
            with suppress(OSError):
                return work(self.opened)
            self.release()
        store = self.store()
        try:
            with _patiently():  # A request that was set aside would open it anew at each try.
                return work(store)
        except OSError as error:
            raise _failed(error) from None


def _present(store: Store, page_id: PageId) -> PageId:
    return forwards.follow(store.layers.manager, page_id ^ FOREIGN)


def _failed(error: OSError) -> OriginError:
    remedy = ": run `fusefs scrub` on the origin" if isinstance(error, DamageError) else ""
    return OriginError(f"in the fork's origin, {error.strerror or error}{remedy}")


@contextmanager
def _patiently() -> Iterator[None]:
    awaited, IMPATIENCE.awaited = IMPATIENCE.awaited, None
    try:
        yield
    finally:
        IMPATIENCE.awaited = awaited
