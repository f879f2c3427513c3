"""The requests that the front answers itself: each is decoded, given to Operations, and encoded.

They are those that pyfuse3 does not know, those with flags that it drops, and the frequent ones.
"""

import errno
import stat
from collections.abc import Callable
from typing import Final

from fusefs.mount import protocol as wire
from fusefs.mount.operations import Operations
from fusefs.mount.privileges import Caller
from fusefs.mount.protocol import ARGUMENTS, Opcode, encode_attributes, encode_entry
from fusefs.mount.status import Status
from fusefs.storage import Buffer
from fusefs.storage.limits import BLOCK_BYTES

# The result in one piece or in several, or an errno, or None if the request takes no reply.
Answer = bytes | list[Buffer] | int | None

_NS: Final = 10**9
_DONE: Final = b""
_MAX_COUNTED_BYTES: Final = (1 << 32) - BLOCK_BYTES
_MAX_PIECES: Final = 1000  # writev(2) takes 1,024.


class StoresFirst(Exception):
    """The answer depends on what mappings have stored, so ask again once the kernel has written."""


class Answers:
    """Each method takes the request's node and length, and finds the rest in `request`."""

    def __init__(self, operations: Operations, request: bytearray, caller: Caller) -> None:
        self.has_stores = False
        """Set while a request is asked again, after StoresFirst."""
        self.is_told_of_set_id = False
        """Whether the kernel says when setuid and setgid must go, as it does from Linux 5.11."""
        self._operations = operations
        self._request = request
        self._view = memoryview(request)
        self._caller = caller
        self._mappable = operations.nodes.files.mappable

    def by_opcode(self) -> dict[int, Callable[[int, int], Answer]]:
        names = {opcode.value: opcode.name.lower() for opcode in Opcode}
        return {
            opcode: getattr(self, name) for opcode, name in names.items() if hasattr(self, name)
        }

    def _name(self, start: int, end: int) -> bytes:
        """The name that fills the request from `start` on."""
        return self._view[start : end - 1].tobytes()

    def _first_number(self) -> int:
        number: int = wire.NUMBER_IN.unpack_from(self._request, ARGUMENTS)[0]
        return number

    def lookup(self, node: int, end: int) -> Answer:
        name = self._view[ARGUMENTS : end - 1].tobytes()
        return encode_entry(self._operations.lookup(node, name, self._caller))

    def forget(self, node: int, end: int) -> Answer:
        self._operations.forget_node(node, self._first_number())
        return None

    def batch_forget(self, node: int, end: int) -> Answer:
        start = ARGUMENTS + wire.BATCH_FORGET_IN.size
        for forgotten, count in wire.FORGET_ONE.iter_unpack(self._view[start:end]):
            self._operations.forget_node(forgotten, count)
        return None

    def interrupt(self, node: int, end: int) -> Answer:
        """The request that it means has been answered, or soon will be."""
        return None

    def getattr(self, node: int, end: int) -> Answer:
        return encode_attributes(self._operations.getattr(node))

    def setattr(self, node: int, end: int) -> Answer:
        fields, handle, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = (
            wire.SETATTR_IN.unpack_from(self._request, ARGUMENTS)
        )
        # Earlier stores would move the time when they came. During a truncation none can come.
        sets_only_time = fields & (wire.SET_MTIME | wire.SET_SIZE) == wire.SET_MTIME
        if sets_only_time and node in self._mappable and not self.has_stores:
            raise StoresFirst
        status = self._operations.change(
            node,
            handle if fields & wire.SET_HANDLE else None,
            self._caller,
            mode=mode if fields & wire.SET_MODE else None,
            uid=uid if fields & wire.SET_UID else None,
            gid=gid if fields & wire.SET_GID else None,
            atime_ns=atime * _NS + atime_ns if fields & wire.SET_ATIME else None,
            mtime_ns=mtime * _NS + mtime_ns if fields & wire.SET_MTIME else None,
            size=size if fields & wire.SET_SIZE else None,
            # The kernel sets nothing if it wants only this: for a write, or chown(-1, -1).
            drops_set_id=bool(fields & wire.SET_KILL_SUIDGID or not fields & wire.SET_ANY),
        )
        return encode_attributes(status)

    def readlink(self, node: int, end: int) -> Answer:
        return self._operations.readlink(node)

    def create(self, node: int, end: int) -> Answer:
        flags, mode, self._caller.umask = wire.CREATE_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + wire.CREATE_IN.size, end)
        handle, status = self._operations.create(node, name, mode, flags, self._caller)
        return encode_entry(status) + wire.OPEN_OUT.pack(handle, wire.FOPEN_KEEP_CACHE)

    def tmpfile(self, node: int, end: int) -> Answer:
        flags, mode, self._caller.umask = wire.CREATE_IN.unpack_from(self._request, ARGUMENTS)
        handle, status = self._operations.tmpfile(node, mode, flags, self._caller)
        return encode_entry(status) + wire.OPEN_OUT.pack(handle, wire.FOPEN_KEEP_CACHE)

    def mknod(self, node: int, end: int) -> Answer:
        mode, rdev, self._caller.umask = wire.MKNOD_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + wire.MKNOD_IN.size, end)
        return encode_entry(self._operations.mknod(node, name, mode, rdev, self._caller))

    def mkdir(self, node: int, end: int) -> Answer:
        mode, self._caller.umask = wire.MKDIR_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + wire.MKDIR_IN.size, end)
        return encode_entry(
            self._operations.mkdir(node, name, stat.S_IFDIR | mode & 0o7777, self._caller)
        )

    def symlink(self, node: int, end: int) -> Answer:
        name, target = self._name(ARGUMENTS, end).split(b"\0")
        return encode_entry(self._operations.symlink(node, name, target, self._caller))

    def link(self, node: int, end: int) -> Answer:
        name = self._name(ARGUMENTS + wire.NUMBER_IN.size, end)
        return encode_entry(self._operations.link(self._first_number(), node, name))

    def unlink(self, node: int, end: int) -> Answer:
        self._operations.unlink(node, self._name(ARGUMENTS, end), self._caller)
        return _DONE

    def rmdir(self, node: int, end: int) -> Answer:
        self._operations.rmdir(node, self._name(ARGUMENTS, end), self._caller)
        return _DONE

    def rename(self, node: int, end: int) -> Answer:
        name, new_name = self._name(ARGUMENTS + wire.NUMBER_IN.size, end).split(b"\0")
        self._operations.rename(node, name, self._first_number(), new_name, 0, self._caller)
        return _DONE

    def rename2(self, node: int, end: int) -> Answer:
        new_parent, flags = wire.RENAME2_IN.unpack_from(self._request, ARGUMENTS)
        name, new_name = self._name(ARGUMENTS + wire.RENAME2_IN.size, end).split(b"\0")
        self._operations.rename(node, name, new_parent, new_name, flags, self._caller)
        return _DONE

    def open(self, node: int, end: int) -> Answer:
        flags, duties = wire.OPEN_IN.unpack_from(self._request, ARGUMENTS)
        drops_set_id = bool(duties & wire.OPEN_KILL_SUIDGID) if self.is_told_of_set_id else None
        handle = self._operations.open(node, flags, self._caller, drops_set_id)
        return wire.OPEN_OUT.pack(handle, wire.FOPEN_KEEP_CACHE)

    def release(self, node: int, end: int) -> Answer:
        self._operations.release(self._first_number())
        return _DONE

    def read(self, node: int, end: int) -> Answer:
        handle, offset, size, _ = wire.IO_IN.unpack_from(self._request, ARGUMENTS)
        pieces = self._operations.read(handle, offset, size)
        return pieces if len(pieces) <= _MAX_PIECES else [b"".join(pieces)]

    def write(self, node: int, end: int) -> Answer:
        handle, offset, size, flags = wire.IO_IN.unpack_from(self._request, ARGUMENTS)
        if flags & wire.WRITE_KILL_SUIDGID:
            self._operations.drop_set_id(handle, self._caller)
        # The data waits for its batch, so it cannot stay in the buffer that the next request takes.
        data = self._view[end - size : end].tobytes()
        return wire.SIZE_OUT.pack(
            self._operations.write(handle, offset, data, flags & wire.WRITE_CACHE != 0)
        )

    def after_large_write(self) -> None:
        _, offset, size, _ = wire.IO_IN.unpack_from(self._request, ARGUMENTS)
        self._operations.work_ahead(offset + size)

    def fallocate(self, node: int, end: int) -> Answer:
        handle, offset, length, mode = wire.FALLOCATE_IN.unpack_from(self._request, ARGUMENTS)
        self._operations.fallocate(handle, mode, offset, length)
        return _DONE

    def lseek(self, node: int, end: int) -> Answer:
        handle, offset, whence = wire.LSEEK_IN.unpack_from(self._request, ARGUMENTS)
        if (
            node in self._mappable
            and not self.has_stores
            and self._operations.seek_needs_stores(handle, offset, whence)
        ):
            raise StoresFirst
        return wire.NUMBER_OUT.pack(self._operations.lseek(handle, offset, whence))

    def copy_file_range(self, node: int, end: int) -> Answer:
        """Older kernels ask for more than this reply can count."""
        source, source_offset, handle, offset, length = wire.COPY_IN.unpack_from(
            self._request, ARGUMENTS
        )
        length = min(length, _MAX_COUNTED_BYTES)
        return wire.SIZE_OUT.pack(
            self._operations.copy_file_range(source, source_offset, handle, offset, length)
        )

    def copy_file_range_64(self, node: int, end: int) -> Answer:
        arguments = wire.COPY_IN.unpack_from(self._request, ARGUMENTS)
        return wire.NUMBER_OUT.pack(self._operations.copy_file_range(*arguments))

    def fsync(self, node: int, end: int) -> Answer:
        self._operations.fsync(self._first_number())
        return _DONE

    def getxattr(self, node: int, end: int) -> Answer:
        name = self._name(ARGUMENTS + wire.GETXATTR_IN.size, end)
        value = self._operations.find_xattr(node, name)
        if value is None:
            return errno.ENODATA
        (room,) = wire.GETXATTR_IN.unpack_from(self._request, ARGUMENTS)
        if not room:
            return wire.SIZE_OUT.pack(len(value))
        return value if len(value) <= room else errno.ERANGE

    def opendir(self, node: int, end: int) -> Answer:
        handle = self._operations.opendir(node)
        may_cache, may_keep = self._operations.listings.caching(handle)
        flags = may_cache * wire.FOPEN_CACHE_DIR | may_keep * wire.FOPEN_KEEP_CACHE
        return wire.OPEN_OUT.pack(handle, flags)

    def readdir(self, node: int, end: int) -> Answer:
        """Only a kernel that lacks READDIRPLUS, such as gVisor, sends this."""
        return self._list(False)

    def readdirplus(self, node: int, end: int) -> Answer:
        return self._list(True)

    def _list(self, is_plus: bool) -> Answer:
        handle, cookie, room, _ = wire.IO_IN.unpack_from(self._request, ARGUMENTS)
        listed = bytearray()

        def add(name: bytes, status: Status, next_cookie: int) -> bool:
            if is_plus:
                entry = wire.encode_listed(name, status, next_cookie)
            else:
                entry = wire.encode_name(name, status, next_cookie)
            if len(listed) + len(entry) > room:
                return False
            listed.extend(entry)
            return True

        self._operations.list_entries(handle, cookie, add, is_plus)
        return [memoryview(listed)]

    def releasedir(self, node: int, end: int) -> Answer:
        self._operations.releasedir(self._first_number())
        return _DONE

    def fsyncdir(self, node: int, end: int) -> Answer:
        self._operations.fsyncdir()
        return _DONE
