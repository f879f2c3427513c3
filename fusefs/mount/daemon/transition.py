"""Showing the kernel a later state all at once, although it drops its caches one notice at a time.

1. No reply may be cached, and the kernel drops the names and attributes that will change. So every
   call that depends on one now asks us, and is still answered from the earlier state.
2. Opens of the changing files wait, so that those who have just opened one can finish with it.
3. The later state is served, and the kernel drops the pages that changed. Until it has, requests
   for the attributes of those files wait, and with them every open and read.
"""

import errno
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial

import trio

from fusefs.fs.history.following import TreeChanges
from fusefs.fs.records.inode import ROOT
from fusefs.mount.cache.invalidation import barrier
from fusefs.mount.cache.notices import entry_notice, inode_notice
from fusefs.mount.cache.tree_folders import NODE_OF_KIND
from fusefs.mount.cache.views import NUMBER_MASK, View
from fusefs.mount.calls import Calls
from fusefs.mount.wire import protocol
from fusefs.mount.wire.answers import Answer
from fusefs.mount.wire.front import Front, Method
from fusefs.mount.wire.protocol import Opcode
from fusefs.storage import WouldWait

_PATIENCE_SECONDS = 0.5
_POLL_SECONDS = 0.005


class Transitions:
    def __init__(self, front: Front, calls: Calls) -> None:
        self._nodes = calls.nodes
        self._listings = calls.listings
        self._is_abandoned = False
        self._changing: set[int] = set()
        self._held: tuple[Opcode, ...] = ()
        self._release: Future[None] = Future()
        self._lingering: set[int] = set()  # Handles that have outlasted our patience before.
        # So that a read first asks for attributes that were dropped.
        front.flags |= protocol.AUTO_INVAL_DATA
        for opcode in (Opcode.LOOKUP, Opcode.GETATTR, Opcode.OPEN, Opcode.OPENDIR):
            front.intercept(opcode, partial(self._gated, opcode))

    async def make(self, changes: dict[View, TreeChanges | None], move: Callable[[], None]) -> bool:
        """Call `move` at the moment that the state changes. A tree that is gone has None.

        Return False, and stay in the earlier state, if a tree is shown that `changes` lacks.
        """
        self._nodes.allow_caching(False)
        try:
            self._changing = self._nodes_in(changes)
            await self._nodes.notices.send(list(self._name_notices(changes)))
            await self._drop_attributes(self._changing)
            self._held = Opcode.OPEN, Opcode.OPENDIR
            await self._let_readers_finish(self._staying(changes))
            if any(view not in changes for view in self._nodes.views()):
                return False
            self._held += (Opcode.GETATTR,)
            move()
            await self._nodes.notices.drop_pages(self._held_of(self._changing))
            return True
        finally:
            self._nodes.allow_caching(True)
            self._changing, self._held = set(), ()
            released, self._release = self._release, Future()
            released.set_result(None)

    async def abandon(self) -> None:
        """Refuse every path from now on, since what is shown will never be the present again."""
        self._is_abandoned = True
        await self._drop_attributes(view.node_of(ROOT) for view in self._nodes.views())

    def _name_notices(self, changes: dict[View, TreeChanges | None]) -> Iterator[bytes]:
        holds = self._nodes.holds
        for view, changed in changes.items():
            if changed is None:
                yield entry_notice(NODE_OF_KIND[view.tree.kind], view.tree.name, 0)
                continue
            for directory, name in changed.names:
                if holds(view.node_of(directory)):
                    yield entry_notice(view.node_of(directory), name, 0)
            parents = {
                view.node_of(parent)
                for number, parent in changed.parents.items()
                if parent and holds(view.node_of(number))
            }
            yield from map(barrier, self._held_of(parents))

    def _nodes_in(self, changes: dict[View, TreeChanges | None]) -> set[int]:
        return {
            view.node_of(number)
            for view, changed in changes.items()
            for number in (changed.parents if changed else [ROOT])
        }

    def _staying(self, changes: dict[View, TreeChanges | None]) -> set[int]:
        """A deleted file stays as it was for whoever has it open, so nobody waits for it."""
        return {
            node
            for node in self._changing
            if (view := self._nodes.view_at(node)) and (changed := changes[view])
            if node & NUMBER_MASK not in changed.deleted
        }

    def _held_of(self, nodes: Iterable[int]) -> list[int]:
        return list(filter(self._nodes.holds, nodes))

    async def _drop_attributes(self, nodes: Iterable[int]) -> None:
        await self._nodes.notices.send(inode_notice(node, -1) for node in self._held_of(nodes))

    async def _let_readers_finish(self, nodes: set[int]) -> None:
        with trio.move_on_after(_PATIENCE_SECONDS):
            while any(
                node in nodes and handle not in self._lingering
                for handle, node in self._handles().items()
            ):
                await trio.sleep(_POLL_SECONDS)
        self._lingering = {
            handle
            for handle, node in self._handles().items()
            if node in nodes or handle in self._lingering
        }

    def _handles(self) -> dict[int, int]:
        """The node of each. Those of folders are negated."""
        folders = {-handle: node for handle, node in self._listings.open_handles().items()}
        return folders | self._nodes.files.nodes

    def _gated(self, opcode: Opcode, method: Method) -> Method:
        def answer(node: int, end: int) -> Answer:
            if self._is_abandoned:
                return errno.ESTALE
            if opcode in self._held and node in self._changing:
                raise WouldWait([self._release])
            return method(node, end)

        return answer
