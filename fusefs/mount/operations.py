"""The pyfuse3 Operations class: pyfuse3's arguments in our terms, and our results in its own.

The work is done in `calls.py`. For speed, `wire/` decodes the frequent requests without pyfuse3,
and has the same Calls answer them.
"""

# The handlers are positional, as pyfuse3 calls them, and name their arguments in our own terms.
# mypy: disable-error-code="override, assignment"

import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, ParamSpec

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from fusefs.fs.posix import content
from fusefs.fs.records.limits import MAX_NAME_BYTES
from fusefs.mount.cache.status import OWNERS, PREFERRED_IO_BYTES, STATFS_BLOCK_BYTES, Status
from fusefs.mount.calls import Calls
from fusefs.mount.privileges import Caller
from fusefs.mount.refusals import errno_for
from fusefs.storage import Buffer

Arguments = ParamSpec("Arguments")

# Inodes are not set aside in advance, so statfs offers as many as could fit at this size.
_STATFS_INODE_BYTES = 256

# pyfuse3 copies a reply before the next request starts, so one object serves them all.
_reply = EntryAttributes()
_reply.st_blksize = PREFERRED_IO_BYTES


def _attributes(status: Status) -> EntryAttributes:
    """Good until the next call."""
    reply = _reply
    reply.st_ino, inode, reply.st_blocks, reply.entry_timeout, reply.attr_timeout = status
    reply.st_mode = inode.mode
    reply.st_nlink = inode.nlink
    reply.st_uid = inode.uid if inode.uid < OWNERS.uid_limit else OWNERS.uid
    reply.st_gid = inode.gid if inode.gid < OWNERS.gid_limit else OWNERS.gid
    reply.st_rdev = inode.rdev
    reply.st_size = inode.size
    reply.st_atime_ns = inode.atime_ns
    reply.st_mtime_ns = inode.mtime_ns
    reply.st_ctime_ns = inode.ctime_ns
    return reply


def _file_info(handle: int) -> FileInfo:
    return FileInfo(fh=pyfuse3.FileHandleT(handle), keep_cache=True)


def _caller(context: RequestContext) -> Caller:
    return Caller(context.uid, context.gid, context.pid, context.umask)


def _handler(method: Callable[Arguments, object]) -> Callable[Arguments, Awaitable[Any]]:
    """Any exception but FUSEError would end pyfuse3's loop and leave the caller with no reply."""

    async def handle(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> object:
        try:
            return method(*arguments, **keywords)
        except FUSEError:
            raise
        except Exception as error:
            raise FUSEError(errno_for(method.__name__, error)) from None

    return handle


class Operations(pyfuse3.Operations):
    """`flush` is left to answer ENOSYS, which saves a request at each close."""

    supports_dot_lookup = True
    enable_writeback_cache = False
    enable_acl = True

    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._file_calls = calls.file_calls

    @_handler
    def lookup(self, parent: int, name: bytes, context: RequestContext) -> EntryAttributes:
        return _attributes(self._calls.lookup(parent, name, _caller(context)))

    @_handler
    def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for node, count in counts:
            self._calls.forget_node(node, count)

    @_handler
    def getattr(self, node: int, context: RequestContext) -> EntryAttributes:
        return _attributes(self._calls.getattr(node))

    @_handler
    def setattr(
        self,
        node: int,
        wanted: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        context: RequestContext,
    ) -> EntryAttributes:
        status = self._calls.change(
            node,
            handle,
            _caller(context),
            mode=wanted.st_mode if fields.update_mode else None,
            uid=wanted.st_uid if fields.update_uid else None,
            gid=wanted.st_gid if fields.update_gid else None,
            atime_ns=wanted.st_atime_ns if fields.update_atime else None,
            mtime_ns=wanted.st_mtime_ns if fields.update_mtime else None,
            size=wanted.st_size if fields.update_size else None,
        )
        return _attributes(status)

    @_handler
    def readlink(self, node: int, context: RequestContext) -> bytes:
        return self._calls.readlink(node)

    @_handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, context: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        handle, status = self._calls.create(parent, name, mode, flags, _caller(context))
        return _file_info(handle), _attributes(status)

    @_handler
    def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, context: RequestContext
    ) -> EntryAttributes:
        return _attributes(self._calls.make(parent, name, mode, _caller(context), rdev))

    @_handler
    def mkdir(
        self, parent: int, name: bytes, mode: int, context: RequestContext
    ) -> EntryAttributes:
        return _attributes(self._calls.make(parent, name, mode, _caller(context)))

    @_handler
    def symlink(
        self, parent: int, name: bytes, target: bytes, context: RequestContext
    ) -> EntryAttributes:
        return _attributes(self._calls.symlink(parent, name, target, _caller(context)))

    @_handler
    def link(self, node: int, parent: int, name: bytes, context: RequestContext) -> EntryAttributes:
        return _attributes(self._calls.link(node, parent, name))

    @_handler
    def unlink(self, parent: int, name: bytes, context: RequestContext) -> None:
        self._calls.unlink(parent, name, _caller(context))

    @_handler
    def rmdir(self, parent: int, name: bytes, context: RequestContext) -> None:
        self._calls.rmdir(parent, name, _caller(context))

    @_handler
    def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        context: RequestContext,
    ) -> None:
        self._calls.rename(parent, name, new_parent, new_name, flags, _caller(context))

    @_handler
    def open(self, node: int, flags: int, context: RequestContext) -> FileInfo:
        info = _file_info(self._file_calls.open(node, flags, _caller(context)))
        info.keep_cache = self._file_calls.keeps_pages()
        return info

    @_handler
    def release(self, handle: int) -> None:
        self._file_calls.release(handle)

    @_handler
    def read(self, handle: int, offset: int, size: int) -> Buffer:
        return content.joined(self._file_calls.read(handle, offset, size))

    @_handler
    def write(self, handle: int, offset: int, data: bytes) -> int:
        return self._file_calls.write(handle, offset, data)

    @_handler
    def fsync(self, handle: int, data_only: bool) -> None:
        self._file_calls.fsync(handle)

    @_handler
    def opendir(self, node: int, context: RequestContext) -> int:
        return self._calls.listings.open(node)

    @_handler
    def readdir(self, handle: int, cookie: int, token: pyfuse3.ReaddirToken) -> None:
        def add(name: bytes, status: Status, next_cookie: int) -> bool:
            return pyfuse3.readdir_reply(token, name, _attributes(status), next_cookie)

        self._calls.listings.fill(handle, cookie, add, holds=True)

    @_handler
    def releasedir(self, handle: int) -> None:
        self._calls.listings.close(handle)

    @_handler
    def fsyncdir(self, handle: int, data_only: bool) -> None:
        self._calls.fsyncdir()

    @_handler
    def statfs(self, context: RequestContext) -> pyfuse3.StatvfsData:
        usage, file_count = self._calls.statfs()
        reply = pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = STATFS_BLOCK_BYTES
        reply.f_blocks = usage.total_bytes // STATFS_BLOCK_BYTES
        reply.f_bfree = max(usage.total_bytes - usage.used_bytes, 0) // STATFS_BLOCK_BYTES
        reply.f_bavail = usage.available_bytes // STATFS_BLOCK_BYTES
        reply.f_ffree = reply.f_favail = usage.available_bytes // _STATFS_INODE_BYTES
        reply.f_files = file_count + reply.f_ffree
        reply.f_namemax = MAX_NAME_BYTES
        return reply

    @_handler
    def getxattr(self, node: int, name: bytes, context: RequestContext) -> bytes:
        value = self._calls.find_xattr(node, name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @_handler
    def listxattr(self, node: int, context: RequestContext) -> list[bytes]:
        return self._calls.listxattr(node, _caller(context))

    @_handler
    def setxattr(self, node: int, name: bytes, value: bytes, context: RequestContext) -> None:
        self._calls.setxattr(node, name, value, _caller(context))

    @_handler
    def removexattr(self, node: int, name: bytes, context: RequestContext) -> None:
        self._calls.removexattr(node, name)
