"""The FUSE requests, each mapped onto `fusefs.fs`. The kernel has already checked permissions."""

# The handlers are positional, as pyfuse3 calls them, and name their arguments in our own terms.
# mypy: disable-error-code="override"

import contextlib
import errno
import mmap
import os
import stat
from collections.abc import Sequence

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import attributes, content, namespace, paths, xattrs
from fusefs.fs.posix.rename import rename
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.mount import privileges
from fusefs.mount.echo import Echo
from fusefs.mount.handlers import followed_by, handler, refusal
from fusefs.mount.listings import Listings
from fusefs.mount.nodes import CACHE_SECONDS, Nodes, View
from fusefs.mount.tree_folders import KIND_OF_NODE, TreeFolders
from fusefs.mount.write_watch import WriteWatch
from fusefs.storage import Buffer
from fusefs.storage.errors import DamageError

_STATFS_BLOCK_BYTES = 4096
# Inodes are not set aside in advance, so statfs offers as many as could fit at this size.
_STATFS_INODE_BYTES = 256
_NAME_BYTES = 255
_DIRECTORY_CHANGES = ("create", "mknod", "mkdir", "symlink", "link", "unlink", "rmdir", "rename")


class Operations(pyfuse3.Operations):
    """`flush` is left to answer ENOSYS, which saves a request at each close."""

    supports_dot_lookup = False
    enable_writeback_cache = False
    enable_acl = True

    def __init__(
        self, fs: FileSystem, root_tree: FileTree, watch: WriteWatch, *, sync_directories: bool
    ) -> None:
        self._fs = fs
        self.watch = watch
        self.echo = Echo()
        self.nodes = Nodes(root_tree)
        self._files = self.nodes.files
        self._resolve = self.nodes.resolve
        self._stale_names = self.nodes.stale_names
        self._folders = TreeFolders(fs, self.nodes)
        self.listings = Listings(self.nodes, self._folders)
        self._missing = EntryAttributes()
        self._missing.entry_timeout = CACHE_SECONDS
        self._opened = FileInfo(keep_cache=True)
        if sync_directories:
            # The kernel follows -o sync for writes, and leaves the rest to us.
            for name in _DIRECTORY_CHANGES:
                setattr(
                    self, name, followed_by(getattr(self, name), lambda: self.fsyncdir(0, True))
                )

    @handler
    def lookup(self, parent: int, name: bytes, caller: RequestContext) -> EntryAttributes:
        if parent in KIND_OF_NODE:
            reply = self._folders.root_of(parent, name)
            self.nodes.counts.add(reply.st_ino)
            return reply
        if parent == ROOT and name in self._folders.in_root:
            return self._folders.attributes(self._folders.in_root[name])
        if caller.pid == self.echo.pid and (ghost := self.echo.lookup(parent, name)):
            return ghost
        if self._stale_names and (parent, name) in self._stale_names:
            self._stale_names[parent, name].add(caller.pid)
        view, directory = self._resolve(parent)
        inode = namespace.lookup(view.tree, directory, name)
        return self._missing if inode is None else self.nodes.entry(view, inode)

    async def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for node, count in counts:
            try:
                self.nodes.forget(node, count)
            except Exception as error:
                # There is no reply to put it in. The orphan is freed at the next mount.
                refusal("forget", error)

    @handler
    def getattr(self, node: int, caller: RequestContext) -> EntryAttributes:
        if node in KIND_OF_NODE:
            return self._folders.attributes(node)
        view, inode = self._resolve(node)
        return self.nodes.attributes(view, inode)

    @handler
    def setattr(
        self,
        node: int,
        wanted: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        caller: RequestContext,
    ) -> EntryAttributes:
        if node in KIND_OF_NODE and fields.update_mode:
            return self._folders.change_mode(node, wanted.st_mode)
        view, inode = self._resolve(node if handle is None else self._files.node_of(handle))
        if caller.pid == self.echo.pid:
            self.echo.notice_call()
            return self.nodes.attributes(view, inode)
        attributes.change(
            view.tree,
            inode,
            mode=wanted.st_mode if fields.update_mode else None,
            uid=wanted.st_uid if fields.update_uid else None,
            gid=wanted.st_gid if fields.update_gid else None,
            atime_ns=wanted.st_atime_ns if fields.update_atime else None,
            mtime_ns=wanted.st_mtime_ns if fields.update_mtime else None,
            size=wanted.st_size if fields.update_size else None,
        )
        return self.nodes.attributes(view, inode)

    @handler
    def readlink(self, node: int, caller: RequestContext) -> bytes:
        return bytes(self._resolve(node)[1].inline)

    @handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        if self._stale_names:
            self._refuse_stale_name(parent, name, caller)
        reply = self._make(parent, name, mode, caller)
        return self._open(reply.st_ino, flags), reply

    @handler
    def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, caller: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, mode, caller, rdev)

    @handler
    def mkdir(self, parent: int, name: bytes, mode: int, caller: RequestContext) -> EntryAttributes:
        return self._make(parent, name, mode, caller)

    @handler
    def symlink(
        self, parent: int, name: bytes, target: bytes, caller: RequestContext
    ) -> EntryAttributes:
        return self._make(parent, name, stat.S_IFLNK | 0o777, caller, 0, target)

    def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: RequestContext,
        rdev: int = 0,
        target: bytes = b"",
    ) -> EntryAttributes:
        if caller.pid == self.echo.pid:
            return self.echo.make(mode)
        view, directory = self._resolve(parent)
        try:
            inode = namespace.create(
                view.tree, directory, name, mode, caller.uid, caller.gid, rdev, target
            )
        except OSError as error:
            if not self._made_room(error):
                raise
            return self._make(parent, name, mode, caller, rdev, target)
        return self.nodes.entry(view, inode)

    def _made_room(self, error: OSError) -> bool:
        return error.errno == errno.ENOSPC and self.nodes.release_closed_files()

    @handler
    def link(self, node: int, parent: int, name: bytes, caller: RequestContext) -> EntryAttributes:
        view, inode, directory = self._resolve_both(node, parent)
        namespace.link(view.tree, inode, directory, name)
        return self.nodes.entry(view, inode)

    @handler
    def unlink(self, parent: int, name: bytes, caller: RequestContext) -> None:
        if caller.pid == self.echo.pid:
            self.echo.remove(parent, name)
            return
        if self._stale_names:
            self._refuse_stale_name(parent, name, caller)
        view, directory = self._resolve(parent)
        namespace.unlink(view.tree, directory, name)

    @handler
    def rmdir(self, parent: int, name: bytes, caller: RequestContext) -> None:
        if caller.pid == self.echo.pid:
            self.echo.remove(parent, name)
            return
        self._refuse_tree_folder(parent, name)
        self._refuse_stale_name(parent, name, caller)
        view, directory = self._resolve(parent)
        namespace.rmdir(view.tree, directory, name)

    @handler
    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        caller: RequestContext,
    ) -> None:
        self._refuse_tree_folder(parent, name)
        self._refuse_tree_folder(new_parent, new_name)
        if self._stale_names:
            self._refuse_stale_name(parent, name, caller)
            self._refuse_stale_name(new_parent, new_name, caller)
        view, directory, new_directory = self._resolve_both(parent, new_parent)
        rename(view.tree, directory, name, new_directory, new_name, flags)

    def _resolve_both(self, node: int, other_node: int) -> tuple[View, Inode, Inode]:
        view, inode = self._resolve(node)
        other_view, other_inode = self._resolve(other_node)
        if other_view is not view:
            raise FUSEError(errno.EXDEV)
        return view, inode, other_inode

    def _refuse_stale_name(self, parent: int, name: bytes, caller: RequestContext) -> None:
        """The kernel would apply our answer to the file that had the name before a command.

        Given ESTALE, it looks the name up and tries again.
        """
        informed = self._stale_names.get((parent, name))
        if informed is not None and caller.pid not in informed:
            raise FUSEError(errno.ESTALE)

    def _refuse_tree_folder(self, parent: int, name: bytes) -> None:
        if parent == ROOT and name in self._folders.in_root:
            raise FUSEError(errno.EPERM)

    @handler
    def open(self, node: int, flags: int, caller: RequestContext) -> FileInfo:
        view, inode = self._resolve(node)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            if caller.pid == self.echo.pid:
                return self._open(node, os.O_RDONLY)
            if not view.tree.writable:
                raise FUSEError(errno.EROFS)
            if node in self.nodes.awaiting_invalidation:
                # Its cached size and pages are from before a rollback. The kernel will try again.
                self.nodes.retire(view, [inode.number])
                raise FUSEError(errno.ESTALE)
            if flags & os.O_TRUNC:
                mode = privileges.mode_after_truncating(inode, caller)
                attributes.change(view.tree, inode, mode=mode, size=0)
            if flags & os.O_RDWR and inode.size and not inode.blocks:
                pyfuse3.invalidate_inode(node, attr_only=True)  # It is about to show a block.
        return self._open(node, flags)

    def _open(self, node: int, flags: int) -> FileInfo:
        self._opened.fh = self._files.open(node, flags)
        return self._opened

    async def release(self, handle: int) -> None:
        if node := self._files.close(handle):
            with contextlib.suppress(OSError):
                inode = self._resolve(node)[1]
                if inode.size and not inode.blocks:
                    pyfuse3.invalidate_inode(node, attr_only=True)

    @handler
    def read(self, handle: int, offset: int, size: int) -> Buffer:
        view, inode = self._resolve(self._files.node_of(handle))
        try:
            return content.read(view.tree, inode, offset, size)
        except DamageError as error:
            with contextlib.suppress(OSError):
                error.filename = os.fsdecode(paths.path_of(view.tree, inode.number))
            raise

    @handler
    def write(self, handle: int, offset: int, data: bytes) -> int:
        view, inode = self._resolve(self._files.node_of(handle))
        if not offset and data.startswith(self.watch.image_start):
            self.watch.refuse_live_copy()
        while True:
            try:
                content.write(view.tree, inode, offset, data)
                return len(data)
            except OSError as error:
                if not self._made_room(error):
                    # A mapping is written back in whole pages, and never past the file's end.
                    is_inside = not offset % mmap.PAGESIZE and offset + len(data) <= inode.size
                    if is_inside and self._files.may_be_mapped(handle):
                        self.watch.note_refused_store(view.tree, inode, error)
                    raise

    @handler
    def fsync(self, handle: int, data_only: bool) -> None:
        self._resolve(self._files.node_of(handle))
        self._fs.sync()

    @handler
    def opendir(self, node: int, caller: RequestContext) -> int:
        return self.listings.open(node)

    @handler
    def readdir(self, handle: int, cookie: int, token: pyfuse3.ReaddirToken) -> None:
        self.listings.fill(handle, cookie, token)

    @handler
    def releasedir(self, handle: int) -> None:
        self.listings.close(handle)

    @handler
    def fsyncdir(self, handle: int, data_only: bool) -> None:
        self._fs.sync()

    @handler
    def statfs(self, caller: RequestContext) -> pyfuse3.StatvfsData:
        usage = self._fs.usage()
        reply = pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = _STATFS_BLOCK_BYTES
        reply.f_blocks = usage.total_bytes // _STATFS_BLOCK_BYTES
        reply.f_bfree = max(usage.total_bytes - usage.used_bytes, 0) // _STATFS_BLOCK_BYTES
        reply.f_bavail = usage.available_bytes // _STATFS_BLOCK_BYTES
        reply.f_ffree = reply.f_favail = usage.available_bytes // _STATFS_INODE_BYTES
        reply.f_files = self._fs.main.files + reply.f_ffree
        reply.f_namemax = _NAME_BYTES
        return reply

    async def getxattr(self, node: int, name: bytes, caller: RequestContext) -> bytes:
        # Every write(2) asks for security.capability first, so a miss takes the shortest way.
        if node not in KIND_OF_NODE:
            try:
                view, inode = self._resolve(node)
                value = xattrs.get(view.tree, inode, name) if inode.xattr_bytes else None
            except Exception as error:
                raise refusal("getxattr", error) from None
            if value is not None:
                return value
        raise FUSEError(errno.ENODATA)

    @handler
    def listxattr(self, node: int, caller: RequestContext) -> list[bytes]:
        if node in KIND_OF_NODE:
            return []
        view, inode = self._resolve(node)
        return privileges.visible_xattrs(xattrs.names(view.tree, inode), caller)

    @handler
    def setxattr(self, node: int, name: bytes, value: bytes, caller: RequestContext) -> None:
        view, inode = self._resolve(node)
        if (
            name == privileges.ACCESS_ACL
            and inode.mode & stat.S_ISGID
            and not privileges.keeps_setgid(inode, caller)
        ):
            # The bit goes first, so that no crash leaves it beside the wider permissions.
            attributes.change(view.tree, inode, mode=inode.mode & ~stat.S_ISGID)
        attributes.set_xattr(view.tree, inode, name, value)

    @handler
    def removexattr(self, node: int, name: bytes, caller: RequestContext) -> None:
        view, inode = self._resolve(node)
        attributes.remove_xattr(view.tree, inode, name)
