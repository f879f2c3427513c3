"""Guards: the way to a node that may be changed."""

from typing import Final, Generic, Self

from fusefs.storage.page_id import PageId
from fusefs.storage.transactions.node_cache import Node, misplaced
from fusefs.storage.transactions.transaction import Transaction

_WRITER: Final = -1


class NodeGuard(Generic[Node]):
    """A lock on a node of a known type and owner, held for a `with` block.

    Any number of guards may share a node. `shadow` is the only way to `write`, so copy-on-write
    cannot be forgotten, and only `write` dirties. The store has one thread, so a conflict means
    that a structure reaches the same node by two paths, and it fails at once.
    """

    __slots__ = ("_is_private", "_transaction", "node")

    def __init__(
        self, transaction: Transaction, page_id: PageId, node_type: type[Node], owner: int
    ) -> None:
        self.node = transaction.read(page_id, node_type)
        holders = transaction.guards.get(page_id, 0)
        if self.node.owner != owner or holders == _WRITER:
            raise misplaced(page_id)
        transaction.guards[page_id] = holders + 1
        self._transaction = transaction
        self._is_private = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        guards = self._transaction.guards
        holders = guards.pop(self.node.page_id)
        if holders > 1:
            guards[self.node.page_id] = holders - 1

    def try_upgrade(self) -> bool:
        """Become exclusive, unless another guard shares the node."""
        guards = self._transaction.guards
        if guards[self.node.page_id] == 1:
            guards[self.node.page_id] = _WRITER
        return guards[self.node.page_id] == _WRITER

    def shadow(self) -> bool:
        """Become exclusive, and move to a copy if the node has other owners. Say whether it moved.

        The node's ancestors must be private already: until then its count proves nothing.
        """
        transaction = self._transaction
        if not self.try_upgrade():
            raise misplaced(self.node.page_id)
        self._is_private = True
        if not transaction.is_shared(self.node.page_id):
            return False
        copy = transaction.shadow(self.node)
        transaction.guards[copy.page_id] = transaction.guards.pop(self.node.page_id)
        self.node = copy
        return True

    def write(self) -> Node:
        if not self._is_private:
            raise RuntimeError("a node must be shadowed before it is changed")
        self.node = self._transaction.get_mutable_extent(self.node)
        return self.node
