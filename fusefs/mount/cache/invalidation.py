"""Having the kernel drop what a command has made stale, and letting watchers hear of it."""

import functools
import logging
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from itertools import islice

import trio

from fusefs.fs.posix import links, paths
from fusefs.host.mount_table import MountEntry
from fusefs.mount.cache.echo import Echo, Event
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.notices import entry_notice, inode_notice
from fusefs.mount.cache.stale import Stale, StaleItem
from fusefs.mount.cache.views import View

_log = logging.getLogger(__name__)

_STEP_CHANGES = 512
_EVENTS_AT_ONCE = 8192  # Each lot costs a fork.


def barrier(directory: int) -> bytes:
    """A notice that waits until the callers in a directory have taken in their replies.

    One could else cache an older reply after our notice. It holds its directory's lock until then,
    and dropping any entry waits for that.
    """
    return entry_notice(directory, b".", 0)


class Invalidation:
    def __init__(self, nodes: Nodes, echo: Echo, mount: MountEntry) -> None:
        self._nodes = nodes
        self._echo = echo
        self._mount = mount
        self._lock = trio.Lock()

    async def collect_mappings(self) -> None:
        """Have the kernel hand over what programs have stored into shared mappings."""
        await self._nodes.notices.drop_pages(list(self._nodes.files.mappable))

    async def finish(self) -> None:
        """Return once the kernel has dropped everything so far, and the watchers have heard."""
        nodes, failure = self._nodes, None
        with trio.CancelScope(shield=True):
            async with self._lock:
                reports = nodes.take_stale()
                await nodes.notices.send(nodes.take_unsent())
                for stage in (self._drop_names, self._drop_pages, self._tell_watchers):
                    for stale in reports:
                        try:
                            await stage(stale)
                        except OSError as error:
                            _log.error("the kernel may show old contents: %s", error)
                            failure = error
                for stale in reports:
                    nodes.note_told(stale)
                await nodes.notices.send(nodes.take_unsent())
        if failure:
            raise failure

    async def _steps(self, stale: Stale) -> AsyncIterator[list[StaleItem]]:
        changes = iter(stale)
        while not stale.view.tree.deleted and (step := list(islice(changes, _STEP_CHANGES))):
            yield step
            await trio.lowlevel.checkpoint()

    async def _drop_names(self, stale: Stale) -> None:
        async for step in self._steps(stale):
            await self._nodes.notices.send(dict.fromkeys(self._name_notices(stale, step)))
        stale.informed = None

    def _name_notices(self, stale: Stale, step: list[StaleItem]) -> Iterator[bytes]:
        view = stale.view
        for number, name in step:
            if not self._nodes.was_held(stale, number):
                continue
            if name is not None and stale.is_still_there(number, name):
                continue  # Dropping the name would detach whatever is mounted below it.
            deleted = 0
            with suppress(OSError):
                if name is None:
                    if (inode := view.tree.find(number)) and inode.parent:
                        yield barrier(view.node_of(inode.parent))
                else:
                    # Only a deletion tells whoever watches the file. A directory would stay dead.
                    old, file_type = stale.old_entry(number, name)
                    if old and file_type != stat.S_IFDIR and view.tree.find(old) is None:
                        deleted = view.node_of(old)
            if name is not None:
                yield entry_notice(view.node_of(number), name, deleted)

    async def _drop_pages(self, stale: Stale) -> None:
        async for step in self._steps(stale):
            numbers = [number for number, name in step if name is None]
            await self._nodes.notices.send(
                [
                    inode_notice(stale.view.node_of(number), 0)
                    for number in numbers
                    if self._nodes.was_held(stale, number)
                ]
            )
            stale.dropped_to = max(numbers, default=stale.dropped_to)

    async def _tell_watchers(self, stale: Stale) -> None:
        """A watcher makes the kernel hold what is watched."""
        events: list[Event] = []
        async for step in self._steps(stale):
            path_of = functools.cache(functools.partial(self._path_of, stale.view))
            for change in step:
                with suppress(OSError):  # The directory has gone, or is damaged.
                    for directory, name, old_type in self._names_touched(stale, *change):
                        view, node = stale.view, stale.view.node_of(directory)
                        inode = view.lookup(view.inode(directory), name)
                        now_type = stat.S_IFMT(inode.mode) if inode else 0
                        is_new = inode is not None and old_type is not None
                        path = path_of(directory)
                        events.append(Event(node, path, name, old_type or 0, now_type, is_new))
            if len(events) >= _EVENTS_AT_ONCE:
                await self._echo.play(self._mount, sorted(events))
                events.clear()
        if events:
            await self._echo.play(self._mount, sorted(events))

    def _names_touched(
        self, stale: Stale, number: int, name: bytes | None
    ) -> Iterator[tuple[int, bytes, int | None]]:
        """Each with its directory, and the type that it had, or None if only its file changed."""
        tree, was_held = stale.view.tree, self._nodes.was_held
        if name is not None:
            if was_held(stale, number):
                is_same = stale.is_still_there(number, name)
                yield number, name, None if is_same else stale.old_entry(number, name)[1]
        elif (inode := tree.find(number)) and not inode.is_directory:
            for directory, link in links.names_of(tree, inode):
                if was_held(stale, directory) and (directory, link) not in stale:
                    yield directory, link, None

    def _path_of(self, view: View, number: int) -> bytes:
        below, overlay = [], view.overlay
        while overlay and not overlay.is_stored(inode := overlay.inode(number)):
            below.append(b"/" + overlay.path_of(inode).rpartition(b"/")[2])
            number = inode.parent
        path = paths.path_of(view.tree, number) + b"".join(reversed(below))
        return self._nodes.top_of(view.tree) + path
