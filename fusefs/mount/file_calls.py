"""The FUSE requests on a file that is open, from its opening to its release."""

import contextlib
import errno
import mmap
import os
from typing import Final

from fusefs.fs.posix import attributes, content, holes, paths
from fusefs.fs.posix.copying import copy_range
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import refuse
from fusefs.mount import privileges
from fusefs.mount.cache.echo import Echo
from fusefs.mount.cache.host_files import HostFiles
from fusefs.mount.cache.late_times import LateTimes
from fusefs.mount.cache.nodes import Nodes
from fusefs.mount.cache.status import STATFS_BLOCK_BYTES
from fusefs.mount.cache.views import View
from fusefs.mount.privileges import Caller
from fusefs.mount.syncing import Syncing
from fusefs.mount.write_watch import WriteWatch
from fusefs.storage import Buffer
from fusefs.storage.errors import DamageError

# Holes are kept to the byte, but programs expect them in the blocks that statfs names.
_HOLE_UNIT_BYTES: Final = STATFS_BLOCK_BYTES


class FileCalls:
    def __init__(
        self,
        nodes: Nodes,
        host_files: HostFiles,
        late: LateTimes,
        echo: Echo,
        watch: WriteWatch,
        syncing: Syncing,
    ) -> None:
        self._nodes = nodes
        self._files = nodes.files
        self._stale = nodes.stale
        self._host_files = host_files
        self._host_descriptors = host_files.descriptors
        self._unwritten = host_files.unwritten
        self._late = late
        self._echo = echo
        self._watch = watch
        self._syncing = syncing
        self._drops_pages = False

    def open(self, node: int, flags: int, caller: Caller, drops_set_id: bool | None = None) -> int:
        """`drops_set_id` is None if the kernel does not say whether the caller is privileged."""
        view, inode = self._nodes.resolve(node)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            if caller.pid == self._echo.pid:
                return self._files.open(node, os.O_RDONLY)
            if not view.tree.writable:
                raise refuse(errno.EROFS)
            if self._stale:
                self._nodes.check_pages(view, inode.number)
            if view.overlay is not None:
                inode = self._host_files.for_opening(view.overlay, inode, node, flags)
            if flags & os.O_TRUNC:
                drops_set_id = caller.uid != 0 if drops_set_id is None else drops_set_id
                mode = privileges.mode_without_set_id(inode, caller) if drops_set_id else None
                attributes.change(view.tree, inode, mode=mode, size=0)
                if mode:
                    self._nodes.notices.drop_attributes(node)
            if flags & os.O_RDWR and inode.size and not inode.blocks:
                self._nodes.notices.drop_attributes(node)  # It is about to show a block.
        if view.overlay is None:
            return self._files.open(node, flags)
        self._host_files.check_size(view.overlay, inode, node, flags)
        handle = self._files.open(node, flags)
        try:
            self._drops_pages = self._host_files.open(view.overlay, inode, node, handle, flags)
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
            self._host_files.close(handle)
        closing = self._files.nodes.get(handle, 0) if self._unwritten else 0
        if (
            self._late.owed
            and self._late.owed.get(read := self._files.nodes.get(handle, 0)) == handle
        ):
            with contextlib.suppress(OSError):
                view, inode = self._nodes.resolve(read)
                self._late.stamp(read, view.tree, inode)
                self._nodes.notices.drop_attributes(read)
        if node := self._files.close(handle):
            with contextlib.suppress(OSError):
                inode = self._nodes.resolve(node)[1]
                if inode.size and not inode.blocks:
                    self._nodes.notices.drop_attributes(node)
        if closing and closing in self._unwritten and closing not in self._files.all_nodes():
            self._unwritten.remove(closing)
            with contextlib.suppress(OSError):
                view, inode = self._nodes.resolve(closing)
                if view.overlay and closing not in self._late.owed:
                    view.overlay.let_go(inode)

    def _resolve_written(self, handle: int) -> tuple[View, Inode]:
        view, inode = self._nodes.resolve(self._files.node_of(handle))
        if view.overlay is not None:
            inode = self._host_files.for_handle(view.overlay, inode, handle)
        return view, inode

    def drop_set_id(self, handle: int, caller: Caller) -> None:
        node = self._files.node_of(handle)
        view, inode = self._resolve_written(handle)
        if mode := privileges.mode_without_set_id(inode, caller):
            attributes.change(view.tree, inode, mode=mode)
            self._nodes.notices.drop_attributes(node)

    def read(self, handle: int, offset: int, size: int) -> list[Buffer]:
        view, inode = self._nodes.resolve(self._files.node_of(handle))
        if view.overlay is not None and inode.is_hollow:
            return [
                os.pread(self._host_files.descriptor(view.overlay, inode, handle), size, offset)
            ]
        try:
            return content.read_pieces(view.tree, inode, offset, size)
        except DamageError as error:
            with contextlib.suppress(OSError):
                error.filename = os.fsdecode(paths.path_of(view.tree, inode.number))
            raise

    def write(self, handle: int, offset: int, data: bytes, is_store: bool | None = None) -> int:
        """`is_store` says whether it comes from a shared mapping, which pyfuse3 cannot tell."""
        node = self._files.node_of(handle)
        view, inode = self._nodes.resolve(node)
        if view.overlay is not None:
            try:
                inode = self._host_files.for_handle(view.overlay, inode, handle)
            except OSError as failure:
                if is_store is not False:
                    self._watch.note_refused_store(
                        view.tree, inode, failure, is_certain=bool(is_store)
                    )
                raise
        times_ns = (inode.mtime_ns, inode.ctime_ns) if is_store else None
        if not offset and data.startswith(self._watch.image_start):
            self._watch.refuse_live_copy()
        try:
            content.write(view.tree, inode, offset, data)
        except OSError as error:
            # A mapping is written back in whole pages, and never past the file's end.
            is_inside = not offset % mmap.PAGESIZE and offset + len(data) <= inode.size
            may_be_store = is_store is None and is_inside and self._files.may_be_mapped(handle)
            try:
                if not (self._nodes.made_room(error) or (is_store and error.errno == errno.ENOSPC)):
                    raise
                write = content.write_from_reserve if is_store else content.write
                write(view.tree, inode, offset, data)
            except OSError as last:
                if is_store or may_be_store:
                    self._watch.note_refused_store(
                        view.tree, inode, last, is_certain=bool(is_store)
                    )
                raise
        if times_ns and node in self._late.seekers:
            self._late.hold_back(node, inode, times_ns)
        return len(data)

    def fallocate(self, handle: int, mode: int, offset: int, length: int) -> None:
        view, inode = self._resolve_written(handle)
        self._nodes.with_room(holes.fallocate, view.tree, inode, mode, offset, length)
        self._changed_file(handle)

    def lseek(self, handle: int, offset: int, whence: int) -> int:
        node = self._files.node_of(handle)
        self._late.seekers.pop(node, None)
        view, inode = self._nodes.resolve(node)
        if view.overlay is not None and inode.is_hollow:
            return os.lseek(
                self._host_files.descriptor(view.overlay, inode, handle), offset, whence
            )
        seek = holes.seek_data if whence == os.SEEK_DATA else holes.seek_hole
        return seek(view.tree, inode, offset, _HOLE_UNIT_BYTES)

    def seek_needs_stores(self, handle: int, offset: int, whence: int) -> bool:
        """Whether a store into a hole would change the answer. Call `lseek` once they have come."""
        node = self._files.node_of(handle)
        view, inode = self._nodes.resolve(node)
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
        source_view, source = self._nodes.resolve(self._files.node_of(source_handle))
        copied_bytes = self._nodes.with_room(
            copy_range, source_view.tree, source, source_offset, view.tree, inode, offset, length
        )
        self._changed_file(handle)
        return copied_bytes

    def _changed_file(self, handle: int) -> None:
        """The kernel follows O_SYNC and -o sync only for plain writes."""
        if self._syncing.is_always or self._files.is_synchronous(handle):
            self._syncing.is_owed = True

    def fsync(self, handle: int) -> None:
        self._nodes.resolve(self._files.node_of(handle))
        self._syncing.is_owed = True
