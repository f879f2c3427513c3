"""What the kernel must drop after a command has changed a tree, and what watchers must hear."""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Iterable, Iterator, Sequence

import trio

from fusefs.commands.context import Changes
from fusefs.fs.history.locate import FOLDER_OF_KIND
from fusefs.fs.posix import links, namespace, paths
from fusefs.fs.records import items
from fusefs.host.mount_table import MountEntry
from fusefs.mount.echo import Echo, Event
from fusefs.mount.nodes import Nodes, View
from fusefs.mount.notices import Notices
from fusefs.storage import BTree
from fusefs.storage.errors import DamageError

# The kernel had nothing cached, or not that, or the file system has been unmounted.
_NOTHING_TO_DROP = (errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.EBUSY)
NO_ENTRY = b"."

Notice = tuple[int, bytes | None]


class Invalidation:
    def __init__(self, nodes: Nodes, echo: Echo, mount: MountEntry) -> None:
        self._nodes = nodes
        self._echo = echo
        self._mount = mount
        self._stale: list[Notice] = []
        self._deleted: dict[Notice, int] = {}  # The node of each entry whose file is gone.
        self._touched: dict[tuple[View, int, bytes], int | None] = {}
        """Names by directory: None if only the file changed, else the type that the name had."""
        self._lock = trio.Lock()

    def add(self, node: int, name: bytes | None = None) -> None:
        """Have the kernel drop an entry of a directory, or else a node's attributes and pages."""
        self._stale.append((node, name))

    def note(self, view: View, changes: Changes, old: BTree | None = None) -> None:
        """Only what the kernel holds can be stale, and a watcher makes it hold what is watched."""
        nodes = self._nodes
        for number, name in changes:
            node = view.node_of(number)
            if node in nodes.counts:
                self.add(node, name)
                if name is None:
                    nodes.awaiting_invalidation.add(node)
                else:
                    nodes.stale_names[node, name] = set()
            with contextlib.suppress(DamageError):
                if name is None:
                    self._note_inode(view, number)
                elif node in nodes.counts:
                    self._note_entry(view, number, name, old)

    def _note_inode(self, view: View, number: int) -> None:
        inode = view.tree.find(number)
        if inode is None:
            return
        if inode.parent and view.node_of(number) in self._nodes.counts:
            # A caller may not yet have taken in an older reply, and would cache it after our
            # notice. It holds its directory's lock until then, and dropping any entry waits for it.
            self.add(view.node_of(inode.parent), NO_ENTRY)
        for directory, name in () if inode.is_directory else links.names_of(view.tree, inode):
            if view.node_of(directory) in self._nodes.counts:
                self._touched.setdefault((view, directory, name), None)

    def _note_entry(self, view: View, directory: int, name: bytes, old: BTree | None) -> None:
        before = old.get(items.prefix(directory, items.ENTRY) + name) if old else None
        number, file_type = items.decode_entry(before) if before else (0, 0)
        self._touched[view, directory, name] = file_type
        # Only a deletion tells whoever watches the file itself. A directory would stay dead.
        if before and file_type != stat.S_IFDIR and view.tree.find(number) is None:
            self._deleted[view.node_of(directory), name] = view.node_of(number)

    def _take_events(self) -> list[Event]:
        touched, self._touched = self._touched, {}
        path_of = functools.cache(self._path_of)
        events = []
        for (view, number, name), old_type in touched.items():
            with contextlib.suppress(OSError):  # The directory has gone, or is damaged.
                inode = namespace.lookup(view.tree, view.tree.inode(number), name)
                present_type = stat.S_IFMT(inode.mode) if inode else 0
                is_new = inode is not None and old_type is not None
                node, path = view.node_of(number), path_of(view, number)
                events.append(Event(node, path, name, old_type or 0, present_type, is_new))
        return sorted(events)

    def _path_of(self, view: View, number: int) -> bytes:
        tree, top = view.tree, b""
        if view is not self._nodes.root:
            top = b"/%s/%s" % (os.fsencode(FOLDER_OF_KIND[tree.kind]), tree.name)
        return top + paths.path_of(tree, number)

    async def finish(self) -> None:
        """Return once the kernel has dropped everything so far, and the watchers have heard."""
        with trio.CancelScope(shield=True):
            async with self._lock:
                stale, self._stale = self._stale, []
                deleted, self._deleted = self._deleted, {}
                events = self._take_events()
                try:
                    await tell_kernel(self._nodes.notices, stale, deleted)
                finally:
                    waiting = {node for node, name in self._stale if name is None}
                    self._nodes.awaiting_invalidation &= waiting
                    names = self._nodes.stale_names
                    for told in names.keys() - self._stale:
                        del names[told]
                if events:
                    await self._echo.play(self._mount, events)

    async def collect_mappings(self) -> None:
        """Before the kernel drops a file's pages it writes the dirty ones, and waits for that."""
        await tell_kernel(
            self._nodes.notices, [(node, None) for node in self._nodes.files.mappable], {}
        )


async def tell_kernel(
    kernel: Notices,
    notices: Iterable[Notice],
    deleted: dict[Notice, int],
    attributes: Sequence[int] = (),
) -> None:
    """The kernel may first wait for requests that are under way, so a thread does the telling.

    It uses the session, which must not close beneath it, so this cannot be cancelled.
    """

    def tell() -> None:
        for node, name in ordered:
            with _if_cached():
                if name is None:
                    kernel.drop_pages(node)
                else:
                    kernel.drop_entry(node, name, deleted.get((node, name), 0))
        for node in attributes:
            with _if_cached():
                kernel.drop_attributes(node)

    # Entries go first, and each notice once.
    ordered = sorted(dict.fromkeys(notices), key=lambda notice: notice[1] is None)
    if ordered or attributes:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(tell)


@contextlib.contextmanager
def _if_cached() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NOTHING_TO_DROP:
            raise
