"""The FUSE requests, each mapped onto `fusefs.fs`. The kernel has already checked permissions.

Calls meet the file system only here and, once a file is open, in `file_calls.py`, whether the front
or pyfuse3 decodes them.
"""

import errno
import stat
from typing import Final

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.lazy.hosts import Hosts
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import attributes, namespace, xattrs
from fusefs.fs.posix.rename import EXCHANGE, NOREPLACE, rename
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import refuse
from fusefs.mount import privileges
from fusefs.mount.cache.echo import Echo
from fusefs.mount.cache.host_files import HostFiles
from fusefs.mount.cache.late_times import LateTimes
from fusefs.mount.cache.listings import Listings
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.status import OWNERS, Status
from fusefs.mount.cache.tree_folders import KIND_OF_NODE, TreeFolders
from fusefs.mount.cache.views import NUMBER_MASK, View
from fusefs.mount.file_calls import FileCalls
from fusefs.mount.privileges import Caller
from fusefs.mount.refusals import errno_for
from fusefs.mount.syncing import Syncing
from fusefs.mount.write_watch import WriteWatch
from fusefs.storage import Usage
from fusefs.storage.limits import BLOCK_BYTES

_DOTS: Final = (b".", b"..")


class Calls:
    def __init__(
        self, fs: FileSystem, root_tree: FileTree, watch: WriteWatch, *, is_synchronous: bool
    ) -> None:
        self._fs = fs
        self.watch = watch
        self.echo = Echo()
        self._late = LateTimes()
        self.nodes = Nodes(fs, root_tree)
        self.host_files = HostFiles(self.nodes.notices)
        self._files = self.nodes.files
        self._stale = self.nodes.stale
        self._folders = TreeFolders(fs, self.nodes)
        self.listings = Listings(self.nodes, self._folders)
        self.syncing = Syncing(is_synchronous)
        self.file_calls = FileCalls(
            self.nodes, self.host_files, self._late, self.echo, watch, self.syncing
        )

    def move_to(self, fs: FileSystem) -> None:
        """Serve a later state of a read-only image. Nothing of the earlier one may stay cached."""
        self._fs = self._folders.fs = fs
        self.nodes.move_to(fs)
        self.listings.state_count += 1

    @property
    def hosts(self) -> Hosts:
        return self._fs.hosts

    def reads_host(self) -> bool:
        return bool(self._fs.host_folders())

    def lookup(self, parent: int, name: bytes, caller: Caller) -> Status:
        if name in _DOTS:
            return self._find_by_handle(parent, name)
        if parent in KIND_OF_NODE:
            status = self._folders.root_of(parent, name)
            self.nodes.hold(status[0])
            return status
        if parent == ROOT and name in self._folders.in_root:
            return self._folders.status(self._folders.in_root[name])
        if caller.pid == self.echo.pid and (ghost := self.echo.lookup(parent, name)):
            return ghost
        view, directory = self.nodes.resolve(parent)
        inode = view.lookup(directory, name)
        if self._stale:
            found = inode.number if inode else 0
            self.nodes.note_lookup(view, directory.number, name, found, caller.pid)
        return self.nodes.missing(directory) if inode is None else self.nodes.entry(view, inode)

    def _find_by_handle(self, node: int, name: bytes) -> Status:
        """The kernel asks so for a node that it has forgotten, or for the directory above one."""
        if name == b"..":
            node = ROOT if node in KIND_OF_NODE else self._folders.above(*self.nodes.resolve(node))
        if node in KIND_OF_NODE:
            return self._folders.status(node)
        self._folders.show_tree_of(node)
        view, inode = self.nodes.resolve(node)
        if not inode.nlink or view.node_of(node & NUMBER_MASK) != node:
            raise refuse(errno.ESTALE)
        return self.nodes.entry(view, inode)

    def forget_node(self, node: int, count: int) -> None:
        try:
            self.nodes.forget(node, count)
        except Exception as error:
            # There is no reply to put it in. The orphan is freed at the next mount.
            errno_for("forget", error)

    def getattr(self, node: int) -> Status:
        if node in KIND_OF_NODE:
            return self._folders.status(node)
        view, inode = self.nodes.resolve(node)
        if view.overlay is not None:
            view.overlay.refresh(inode)
        return self.nodes.status(view, inode)

    def _resolve_stored(self, node: int) -> tuple[View, Inode]:
        """For a change, which a lazy tree first brings the inode in for."""
        view, inode = self.nodes.resolve(node)
        if view.overlay is not None:
            inode = view.overlay.own(inode)
        return view, inode

    def change(
        self,
        node: int,
        handle: int | None,
        caller: Caller,
        *,
        mode: int | None,
        uid: int | None,
        gid: int | None,
        atime_ns: int | None,
        mtime_ns: int | None,
        size: int | None,
        drops_set_id: bool = False,
    ) -> Status:
        if node in KIND_OF_NODE and mode is not None:
            return self._folders.change_mode(node, mode)
        view, inode = self.nodes.resolve(node if handle is None else self._files.node_of(handle))
        if caller.pid == self.echo.pid:
            self.echo.notice_call()
            return self.nodes.status(view, inode)
        if view.overlay is not None:
            if size is not None:
                inode = self.host_files.for_writing(view.overlay, inode, not size)
            inode = view.overlay.own(inode)
        if drops_set_id and mode is None:
            mode = privileges.mode_without_set_id(inode, caller)
            # The kernel lets anybody call chown(-1, -1), and leaves this check to us.
            owner = OWNERS.uid_of(inode)
            is_stranger = caller.uid not in (0, owner) and (size, uid, gid) == (None,) * 3
            if mode is not None and is_stranger and node not in self._files.written_nodes():
                raise refuse(errno.EPERM)
        attributes.change(
            view.tree,
            inode,
            mode=mode,
            uid=uid,
            gid=gid,
            atime_ns=atime_ns,
            mtime_ns=mtime_ns,
            size=size,
        )
        if mtime_ns is not None:
            self._late.owed.pop(node, None)
        return self.nodes.status(view, inode)

    def readlink(self, node: int) -> bytes:
        view, inode = self.nodes.resolve(node)
        return view.overlay.target(inode) if view.overlay else bytes(inode.inline)

    def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[int, Status]:
        if self._stale:
            self.nodes.check_name(parent, name, caller.pid)
        status = self.make(parent, name, mode, caller)
        return self._files.open(status[0], flags), status

    def tmpfile(self, parent: int, mode: int, flags: int, caller: Caller) -> tuple[int, Status]:
        view, directory = self._resolve_stored(parent)
        inode = self.nodes.with_room(
            namespace.create_unnamed,
            view.tree,
            directory,
            mode,
            caller.uid,
            caller.gid,
            caller.umask,
        )
        status = self.nodes.entry(view, inode)
        return self._files.open(status[0], flags), status

    def symlink(self, parent: int, name: bytes, target: bytes, caller: Caller) -> Status:
        return self.make(parent, name, stat.S_IFLNK | 0o777, caller, 0, target)

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: Caller,
        rdev: int = 0,
        target: bytes = b"",
    ) -> Status:
        """A new file of any type."""
        if caller.pid == self.echo.pid:
            return self.echo.make(mode)
        view, directory = self.nodes.resolve(parent)
        if view.overlay is not None:
            directory = _for_new_name(view.overlay, directory, name)
        try:
            inode = namespace.create(
                view.tree, directory, name, mode, caller.uid, caller.gid, rdev, target, caller.umask
            )
        except OSError as error:
            if not self.nodes.made_room(error):
                raise
            return self.make(parent, name, mode, caller, rdev, target)
        self._changed_directory()
        return self.nodes.entry(view, inode)

    def _changed_directory(self) -> None:
        if self.syncing.is_always:
            self.syncing.is_owed = True

    def link(self, node: int, parent: int, name: bytes) -> Status:
        view, inode, directory = self._resolve_both(node, parent)
        if view.overlay is not None:
            directory = _for_new_name(view.overlay, directory, name)
            inode = view.overlay.own(inode)
        # The kernel asks this of a file with no name only if it was made with O_TMPFILE.
        namespace.link(view.tree, inode, directory, name, may_be_unnamed=True)
        self._changed_directory()
        return self.nodes.entry(view, inode)

    def unlink(self, parent: int, name: bytes, caller: Caller) -> None:
        if caller.pid == self.echo.pid:
            self.echo.remove(parent, name)
            return
        if self._stale:
            self.nodes.check_name(parent, name, caller.pid)
        view, directory = self.nodes.resolve(parent)
        if view.overlay is not None:
            directory = view.overlay.own(directory)
            view.overlay.take(directory, name)
        namespace.unlink(view.tree, directory, name)
        self._changed_directory()

    def rmdir(self, parent: int, name: bytes, caller: Caller) -> None:
        if caller.pid == self.echo.pid:
            self.echo.remove(parent, name)
            return
        self._refuse_tree_folder(parent, name)
        self.nodes.check_name(parent, name, caller.pid)
        view, directory = self.nodes.resolve(parent)
        if view.overlay is not None and (found := view.overlay.lookup(directory, name)):
            view.overlay.check_removable(found)
            directory = view.overlay.own(directory)
            view.overlay.own(found)
        namespace.rmdir(view.tree, directory, name)
        self._changed_directory()

    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        caller: Caller,
    ) -> None:
        self._refuse_tree_folder(parent, name)
        self._refuse_tree_folder(new_parent, new_name)
        if self._stale:
            self.nodes.check_name(parent, name, caller.pid)
            self.nodes.check_name(new_parent, new_name, caller.pid)
        view, directory, new_directory = self._resolve_both(parent, new_parent)
        if (overlay := view.overlay) is not None:
            directory, new_directory = overlay.own(directory), overlay.own(new_directory)
            source, other = overlay.take(directory, name), overlay.take(new_directory, new_name)
            if source:
                overlay.check_movable(source)
            if other and flags & EXCHANGE:
                overlay.check_movable(other)
            elif source and other and other is not source and not flags & NOREPLACE:
                if source.is_directory:
                    overlay.check_removable(other)
                overlay.fill_if_small(other)
        owner = caller.uid, caller.gid
        for moved in rename(view.tree, directory, name, new_directory, new_name, flags, owner):
            if moved.is_directory and parent != new_parent:
                self.nodes.note_moved_directory(view.node_of(moved.number))
        self._changed_directory()

    def _resolve_both(self, node: int, other_node: int) -> tuple[View, Inode, Inode]:
        view, inode = self.nodes.resolve(node)
        other_view, other_inode = self.nodes.resolve(other_node)
        if other_view is not view:
            raise refuse(errno.EXDEV)
        return view, inode, other_inode

    def _refuse_tree_folder(self, parent: int, name: bytes) -> None:
        if parent == ROOT and name in self._folders.in_root:
            raise refuse(errno.EPERM)

    def work_ahead(self, end: int) -> None:
        """Write the batch while a caller that has had its reply copies its next large write.

        Not if the write ended inside a block, which the next one will fill.
        """
        if not end % BLOCK_BYTES:
            try:
                self._fs.flush()
            except Exception as error:
                errno_for("write", error)  # The changes still wait, and a later call is told.

    def fsyncdir(self) -> None:
        self.syncing.is_owed = True

    def statfs(self) -> tuple[Usage, int]:
        """The space, and the number of inodes in use."""
        return self._fs.usage(is_brief=True), self._fs.main.files

    def find_xattr(self, node: int, name: bytes) -> bytes | None:
        if node in KIND_OF_NODE:
            return None
        view, inode = self.nodes.resolve(node)
        if view.overlay is not None and not view.overlay.is_stored(inode):
            return view.overlay.xattrs(inode).get(name)
        return xattrs.get(view.tree, inode, name) if inode.xattr_bytes else None

    def listxattr(self, node: int, caller: Caller) -> list[bytes]:
        if node in KIND_OF_NODE:
            return []
        view, inode = self.nodes.resolve(node)
        names = list(view.overlay.xattrs(inode)) if view.overlay else xattrs.names(view.tree, inode)
        return privileges.visible_xattrs(names, caller)

    def setxattr(self, node: int, name: bytes, value: bytes, caller: Caller) -> None:
        view, inode = self._resolve_stored(node)
        if (
            name == privileges.ACCESS_ACL
            and inode.mode & stat.S_ISGID
            and not privileges.keeps_setgid(inode, caller)
        ):
            # The bit goes first, so that no crash leaves it beside the wider permissions.
            attributes.change(view.tree, inode, mode=inode.mode & ~stat.S_ISGID)
        attributes.set_xattr(view.tree, inode, name, value)

    def removexattr(self, node: int, name: bytes) -> None:
        view, inode = self._resolve_stored(node)
        attributes.remove_xattr(view.tree, inode, name)


def _for_new_name(overlay: Overlay, directory: Inode, name: bytes) -> Inode:
    """The kernel may not know that the host has taken the name. Given ESTALE, it looks again."""
    if directory.is_hollow and overlay.lookup(directory, name):
        raise refuse(errno.ESTALE)
    return overlay.own(directory)
