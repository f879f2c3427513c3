"""The space that accepted changes may count on. Every change is charged here before it is made."""

from collections.abc import Callable
from enum import Enum

from storage.errors import no_space
from storage.nodes.tree_node import MAX_NODE_BYTES
from storage.reclaimer import Reclaimer
from storage.store import Store

# The cost of changing an item that may lie in a leaf of its own: two copies, and their table pages.
LEAF_BYTES = 2 * MAX_NODE_BYTES + (8 << 10)
# The cost of an item, with its name, that joins others in a leaf.
ITEM_BYTES = 1024

_MIN_BATCH_BYTES, _MAX_BATCH_BYTES = 1 << 20, 8 << 20


class Reserve(Enum):
    """How much of the store's reserve a change must leave, in quarters."""

    ALL = 4  # It may need more space.
    SOME = 1  # It deletes, which frees nothing if a snapshot holds the same data.
    NONE = 0  # It deletes a snapshot, a branch or an orphan: the last way out of a full image.


class Budget:
    """Changes gather until they have spent a grant. Then they are written as one batch."""

    def __init__(
        self, store: Store, reclaimer: Reclaimer, flush: Callable[[], None], cache_bytes: int
    ) -> None:
        self.granted_bytes = 0
        self.left_bytes = 0
        self.change_count = 0
        self._store = store
        self._reclaimer = reclaimer
        self._flush = flush
        self._max_batch_bytes = max(_MIN_BATCH_BYTES, min(_MAX_BATCH_BYTES, cache_bytes // 8))

    def charge(self, cost_bytes: int, reserve: Reserve = Reserve.ALL) -> None:
        """This may write the batch, so read an inode's unstored fields only afterwards."""
        if cost_bytes > self.left_bytes:
            self.renew(cost_bytes, reserve)
        self.left_bytes -= cost_bytes
        self.change_count += 1

    def revoke(self) -> None:
        self.granted_bytes = self.left_bytes = 0

    def renew(self, cost_bytes: int, reserve: Reserve) -> None:
        """Write the batch, and secure a new grant that covers at least this cost."""
        store = self._store
        cost_bytes += 2 * LEAF_BYTES
        store.pages.require_writable()
        self._flush()
        batch_bytes = min(max(store.image_bytes // 4, _MIN_BATCH_BYTES), self._max_batch_bytes)
        wanted_bytes = max(cost_bytes, batch_bytes)
        if not store.secure(wanted_bytes + store.headroom_bytes):
            self._make_room(cost_bytes, reserve)
            spare_bytes = store.spare_bytes - store.headroom_bytes
            wanted_bytes = max(cost_bytes, min(wanted_bytes, spare_bytes))
        self.granted_bytes = wanted_bytes
        self.left_bytes = wanted_bytes - 2 * LEAF_BYTES

    def _make_room(self, cost_bytes: int, reserve: Reserve) -> None:
        store, make_room = self._store, self._reclaimer.make_room
        if reserve is Reserve.ALL:
            # Making room writes the dirty nodes, which shrinks them and so the headroom.
            has_room = make_room(cost_bytes + store.headroom_bytes) or store.secure(
                cost_bytes + store.headroom_bytes
            )
        else:
            # Scattered space must be joined while there is still room to do it in.
            least_bytes = cost_bytes + store.reserve_bytes * reserve.value // 4
            has_room = (
                make_room(max(least_bytes, store.headroom_bytes * 3 // 4))
                or store.secure(least_bytes)
                or store.has_room_for_nodes(least_bytes)  # Such a change writes no data.
            )
        if not has_room:
            raise no_space()
