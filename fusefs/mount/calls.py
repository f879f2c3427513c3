"""The FUSE requests, each mapped onto `fusefs.fs`. The kernel has already checked permissions.

This is the one place where calls meet the file system, whether the front or pyfuse3 decodes them.
"""

import contextlib
import errno
import mmap
import os
import stat
from collections.abc import Callable
from typing import Final, TypeVar, TypeVarTuple

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.lazy.hosts import Hosts
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import attributes, content, holes, namespace, paths, xattrs
from fusefs.fs.posix.copying import copy_range
from fusefs.fs.posix.rename import EXCHANGE, NOREPLACE, rename
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import refuse
from fusefs.mount import privileges
from fusefs.mount.cache.echo import Echo
from fusefs.mount.cache.host_files import HostFiles
from fusefs.mount.cache.late_times import LateTimes
from fusefs.mount.cache.listings import Listings
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.status import OWNERS, STATFS_BLOCK_BYTES, Status
from fusefs.mount.cache.tree_folders import KIND_OF_NODE, TreeFolders
from fusefs.mount.cache.views import NUMBER_MASK, View
from fusefs.mount.privileges import Caller
from fusefs.mount.refusals import errno_for
from fusefs.mount.write_watch import WriteWatch
from fusefs.storage import Buffer, Usage
from fusefs.storage.errors import DamageError
from fusefs.storage.limits import BLOCK_BYTES

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

# Holes are kept to the byte, but programs expect them in the blocks that statfs names.
_HOLE_UNIT_BYTES: Final = STATFS_BLOCK_BYTES
_DOTS: Final = (b".", b"..")


class Calls:
    def __init__(
        self, fs: FileSystem, root_tree: FileTree, watch: WriteWatch, *, sync_directories: bool
    ) -> None:
        self._fs = fs
        self.watch = watch
        self.echo = Echo()
        self._late = LateTimes()
        self.nodes = Nodes(fs, root_tree)
        self.host_files = HostFiles(self.nodes.notices)
        self._host_descriptors = self.host_files.descriptors
        self._unwritten = self.host_files.unwritten
        self._drops_pages = False
        self._files = self.nodes.files
        self._stale = self.nodes.stale
        self._folders = TreeFolders(fs, self.nodes)
        self.listings = Listings(self.nodes, self._folders)
        # The kernel follows -o sync for writes, and leaves the rest to us.
        self.sync_directories = sync_directories
        self.needs_sync = False
        """A call sets it if its reply must wait until every change so far is durable."""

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

    def drop_set_id(self, handle: int, caller: Caller) -> None:
        node = self._files.node_of(handle)
        view, inode = self._resolve_written(handle)
        if mode := privileges.mode_without_set_id(inode, caller):
            attributes.change(view.tree, inode, mode=mode)
            self.nodes.notices.drop_attributes(node)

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
        inode = self._with_room(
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
            if not self._made_room(error):
                raise
            return self.make(parent, name, mode, caller, rdev, target)
        self._changed_directory()
        return self.nodes.entry(view, inode)

    def _changed_directory(self) -> None:
        if self.sync_directories:
            self.needs_sync = True

    def _with_room(self, change: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        while True:
            try:
                return change(*arguments)
            except OSError as error:
                if not self._made_room(error):
                    raise

    def _made_room(self, error: OSError) -> bool:
        return error.errno == errno.ENOSPC and self.nodes.release_closed_files()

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

    def open(self, node: int, flags: int, caller: Caller, drops_set_id: bool | None = None) -> int:
        """`drops_set_id` is None if the kernel does not say whether the caller is privileged."""
        view, inode = self.nodes.resolve(node)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            if caller.pid == self.echo.pid:
                return self._files.open(node, os.O_RDONLY)
            if not view.tree.writable:
                raise refuse(errno.EROFS)
            if self._stale:
                self.nodes.check_pages(view, inode.number)
            if view.overlay is not None:
                inode = self.host_files.for_opening(view.overlay, inode, node, flags)
            if flags & os.O_TRUNC:
                drops_set_id = caller.uid != 0 if drops_set_id is None else drops_set_id
                mode = privileges.mode_without_set_id(inode, caller) if drops_set_id else None
                attributes.change(view.tree, inode, mode=mode, size=0)
                if mode:
                    self.nodes.notices.drop_attributes(node)
            if flags & os.O_RDWR and inode.size and not inode.blocks:
                self.nodes.notices.drop_attributes(node)  # It is about to show a block.
        if view.overlay is None:
            return self._files.open(node, flags)
        self.host_files.check_size(view.overlay, inode, node, flags)
        handle = self._files.open(node, flags)
        try:
            self._drops_pages = self.host_files.open(view.overlay, inode, node, handle, flags)
        except OSError:
            self._files.close(handle)
            raise
        return handle

    def keeps_pages(self) -> bool:
        """Ask after each open: whether what the kernel holds of the file is still true."""
        if self._drops_pages:
            self._drops_pages = False
            return False
        return True

    def release(self, handle: int) -> None:
        if self._host_descriptors:
            self.host_files.close(handle)
        closing = self._files.nodes.get(handle, 0) if self._unwritten else 0
        if (
            self._late.owed
            and self._late.owed.get(read := self._files.nodes.get(handle, 0)) == handle
        ):
            with contextlib.suppress(OSError):
                view, inode = self.nodes.resolve(read)
                self._late.stamp(read, view.tree, inode)
                self.nodes.notices.drop_attributes(read)
        if node := self._files.close(handle):
            with contextlib.suppress(OSError):
                inode = self.nodes.resolve(node)[1]
                if inode.size and not inode.blocks:
                    self.nodes.notices.drop_attributes(node)
        if closing and closing in self._unwritten and closing not in self._files.all_nodes():
            self._unwritten.remove(closing)
            with contextlib.suppress(OSError):
                view, inode = self.nodes.resolve(closing)
                if view.overlay and closing not in self._late.owed:
                    view.overlay.let_go(inode)

    def _resolve_written(self, handle: int) -> tuple[View, Inode]:
        view, inode = self.nodes.resolve(self._files.node_of(handle))
        if view.overlay is not None:
            inode = self.host_files.for_handle(view.overlay, inode, handle)
        return view, inode

    def read(self, handle: int, offset: int, size: int) -> list[Buffer]:
        view, inode = self.nodes.resolve(self._files.node_of(handle))
        if view.overlay is not None and inode.is_hollow:
            return [os.pread(self.host_files.descriptor(view.overlay, inode, handle), size, offset)]
        try:
            return content.read_pieces(view.tree, inode, offset, size)
        except DamageError as error:
            with contextlib.suppress(OSError):
                error.filename = os.fsdecode(paths.path_of(view.tree, inode.number))
            raise

    def write(self, handle: int, offset: int, data: bytes, is_store: bool | None = None) -> int:
        """`is_store` says whether it comes from a shared mapping, which pyfuse3 cannot tell."""
        node = self._files.node_of(handle)
        view, inode = self.nodes.resolve(node)
        if view.overlay is not None:
            try:
                inode = self.host_files.for_handle(view.overlay, inode, handle)
            except OSError as failure:
                if is_store is not False:
                    self.watch.note_refused_store(
                        view.tree, inode, failure, is_certain=bool(is_store)
                    )
                raise
        times_ns = (inode.mtime_ns, inode.ctime_ns) if is_store else None
        if not offset and data.startswith(self.watch.image_start):
            self.watch.refuse_live_copy()
        try:
            content.write(view.tree, inode, offset, data)
        except OSError as error:
            # A mapping is written back in whole pages, and never past the file's end.
            is_inside = not offset % mmap.PAGESIZE and offset + len(data) <= inode.size
            may_be_store = is_store is None and is_inside and self._files.may_be_mapped(handle)
            try:
                if not (self._made_room(error) or (is_store and error.errno == errno.ENOSPC)):
                    raise
                write = content.write_from_reserve if is_store else content.write
                write(view.tree, inode, offset, data)
            except OSError as last:
                if is_store or may_be_store:
                    self.watch.note_refused_store(view.tree, inode, last, is_certain=bool(is_store))
                raise
        if times_ns and node in self._late.seekers:
            self._late.hold_back(node, inode, times_ns)
        return len(data)

    def work_ahead(self, end: int) -> None:
        """Write the batch while a caller that has had its reply copies its next large write.

        Not if the write ended inside a block, which the next one will fill.
        """
        if not end % BLOCK_BYTES:
            try:
                self._fs.flush()
            except Exception as error:
                errno_for("write", error)  # The changes still wait, and a later call is told.

    def fallocate(self, handle: int, mode: int, offset: int, length: int) -> None:
        view, inode = self._resolve_written(handle)
        self._with_room(holes.fallocate, view.tree, inode, mode, offset, length)
        self._changed_file(handle)

    def lseek(self, handle: int, offset: int, whence: int) -> int:
        node = self._files.node_of(handle)
        self._late.seekers.pop(node, None)
        view, inode = self.nodes.resolve(node)
        if view.overlay is not None and inode.is_hollow:
            return os.lseek(self.host_files.descriptor(view.overlay, inode, handle), offset, whence)
        seek = holes.seek_data if whence == os.SEEK_DATA else holes.seek_hole
        return seek(view.tree, inode, offset, _HOLE_UNIT_BYTES)

    def seek_needs_stores(self, handle: int, offset: int, whence: int) -> bool:
        """Whether a store into a hole would change the answer. Call `lseek` once they have come."""
        node = self._files.node_of(handle)
        view, inode = self.nodes.resolve(node)
        if whence == os.SEEK_DATA:
            meets_hole = holes.is_hole(view.tree, inode, offset, _HOLE_UNIT_BYTES)
        else:
            meets_hole = holes.seek_hole(view.tree, inode, offset, _HOLE_UNIT_BYTES) < inode.size
        if meets_hole and not self._files.may_be_mapped(handle):
            self._late.seekers[node] = handle
        return meets_hole

    def copy_file_range(
        self, source_handle: int, source_offset: int, handle: int, offset: int, length: int
    ) -> int:
        view, inode = self._resolve_written(handle)
        source_view, source = self.nodes.resolve(self._files.node_of(source_handle))
        copied_bytes = self._with_room(
            copy_range, source_view.tree, source, source_offset, view.tree, inode, offset, length
        )
        self._changed_file(handle)
        return copied_bytes

    def _changed_file(self, handle: int) -> None:
        """The kernel follows O_SYNC and -o sync only for plain writes."""
        if self.sync_directories or self._files.is_synchronous(handle):
            self.needs_sync = True

    def fsync(self, handle: int) -> None:
        self.nodes.resolve(self._files.node_of(handle))
        self.needs_sync = True

    def fsyncdir(self) -> None:
        self.needs_sync = True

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
