"""The requests that the front answers itself: each is decoded, given to Calls, and encoded.

They are those that pyfuse3 does not know, those with flags that it drops, and the frequent ones.
"""

import errno
import stat
from collections.abc import Callable
from typing import Final

from fusefs.mount.cache.status import Status
from fusefs.mount.calls import Calls
from fusefs.mount.privileges import Caller
from fusefs.mount.wire import protocol
from fusefs.mount.wire.protocol import ARGUMENTS, Opcode, encode_attributes, encode_entry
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
    """Each method takes the request's node and length, and finds the rest in `request`.

    A file that the kernel has opened without telling us has the handle 0.
    """

    def __init__(self, calls: Calls, request: bytearray, caller: Caller) -> None:
        self.has_stores = False
        """Set while a request is asked again, after StoresFirst."""
        self.is_told_of_set_id = False
        """Whether the kernel says when setuid and setgid must go, as it does from Linux 5.11."""
        self._calls = calls
        self._file_calls = calls.file_calls
        self._request = request
        self._view = memoryview(request)
        self._caller = caller
        self._mappable = calls.nodes.files.mappable

    def by_opcode(self) -> dict[int, Callable[[int, int], Answer]]:
        names = {opcode.value: opcode.name.lower() for opcode in Opcode}
        return {
            opcode: getattr(self, name) for opcode, name in names.items() if hasattr(self, name)
        }

    def _name(self, start: int, end: int) -> bytes:
        """The name that fills the request from `start` on."""
        return self._view[start : end - 1].tobytes()

    def _first_number(self) -> int:
        number: int = protocol.NUMBER_IN.unpack_from(self._request, ARGUMENTS)[0]
        return number

    def lookup(self, node: int, end: int) -> Answer:
        name = self._view[ARGUMENTS : end - 1].tobytes()
        return encode_entry(self._calls.lookup(node, name, self._caller))

    def forget(self, node: int, end: int) -> Answer:
        self._calls.forget_node(node, self._first_number())
        return None

    def batch_forget(self, node: int, end: int) -> Answer:
        start = ARGUMENTS + protocol.BATCH_FORGET_IN.size
        for forgotten, count in protocol.FORGET_ONE.iter_unpack(self._view[start:end]):
            self._calls.forget_node(forgotten, count)
        return None

    def interrupt(self, node: int, end: int) -> Answer:
        """The request that it means has been answered, or soon will be."""
        return None

    def getattr(self, node: int, end: int) -> Answer:
        return encode_attributes(self._calls.getattr(node))

    def setattr(self, node: int, end: int) -> Answer:
        fields, handle, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = (
            protocol.SETATTR_IN.unpack_from(self._request, ARGUMENTS)
        )
        # Earlier stores would move the time when they came. During a truncation none can come.
        sets_only_time = fields & (protocol.SET_MTIME | protocol.SET_SIZE) == protocol.SET_MTIME
        if sets_only_time and node in self._mappable and not self.has_stores:
            raise StoresFirst
        status = self._calls.change(
            node,
            handle if fields & protocol.SET_HANDLE else None,
            self._caller,
            mode=mode if fields & protocol.SET_MODE else None,
            uid=uid if fields & protocol.SET_UID else None,
            gid=gid if fields & protocol.SET_GID else None,
            atime_ns=atime * _NS + atime_ns if fields & protocol.SET_ATIME else None,
            mtime_ns=mtime * _NS + mtime_ns if fields & protocol.SET_MTIME else None,
            size=size if fields & protocol.SET_SIZE else None,
            # The kernel sets nothing if it wants only this: for a write, or chown(-1, -1).
            drops_set_id=bool(fields & protocol.SET_KILL_SUIDGID or not fields & protocol.SET_ANY),
        )
        return encode_attributes(status)

    def readlink(self, node: int, end: int) -> Answer:
        return self._calls.readlink(node)

    def create(self, node: int, end: int) -> Answer:
        flags, mode, self._caller.umask = protocol.CREATE_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + protocol.CREATE_IN.size, end)
        handle, status = self._calls.create(node, name, mode, flags, self._caller)
        return encode_entry(status) + protocol.OPEN_OUT.pack(handle, protocol.FOPEN_KEEP_CACHE)

    def tmpfile(self, node: int, end: int) -> Answer:
        flags, mode, self._caller.umask = protocol.CREATE_IN.unpack_from(self._request, ARGUMENTS)
        handle, status = self._calls.tmpfile(node, mode, flags, self._caller)
        return encode_entry(status) + protocol.OPEN_OUT.pack(handle, protocol.FOPEN_KEEP_CACHE)

    def mknod(self, node: int, end: int) -> Answer:
        mode, rdev, self._caller.umask = protocol.MKNOD_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + protocol.MKNOD_IN.size, end)
        return encode_entry(self._calls.make(node, name, mode, self._caller, rdev))

    def mkdir(self, node: int, end: int) -> Answer:
        mode, self._caller.umask = protocol.MKDIR_IN.unpack_from(self._request, ARGUMENTS)
        name = self._name(ARGUMENTS + protocol.MKDIR_IN.size, end)
        return encode_entry(
            self._calls.make(node, name, stat.S_IFDIR | mode & 0o7777, self._caller)
        )

    def symlink(self, node: int, end: int) -> Answer:
        name, target = self._name(ARGUMENTS, end).split(b"\0")
        return encode_entry(self._calls.symlink(node, name, target, self._caller))

    def link(self, node: int, end: int) -> Answer:
        name = self._name(ARGUMENTS + protocol.NUMBER_IN.size, end)
        return encode_entry(self._calls.link(self._first_number(), node, name))

    def unlink(self, node: int, end: int) -> Answer:
        self._calls.unlink(node, self._name(ARGUMENTS, end), self._caller)
        return _DONE

    def rmdir(self, node: int, end: int) -> Answer:
        self._calls.rmdir(node, self._name(ARGUMENTS, end), self._caller)
        return _DONE

    def rename(self, node: int, end: int) -> Answer:
        name, new_name = self._name(ARGUMENTS + protocol.NUMBER_IN.size, end).split(b"\0")
        self._calls.rename(node, name, self._first_number(), new_name, 0, self._caller)
        return _DONE

    def rename2(self, node: int, end: int) -> Answer:
        new_parent, flags = protocol.RENAME2_IN.unpack_from(self._request, ARGUMENTS)
        name, new_name = self._name(ARGUMENTS + protocol.RENAME2_IN.size, end).split(b"\0")
        self._calls.rename(node, name, new_parent, new_name, flags, self._caller)
        return _DONE

    def open(self, node: int, end: int) -> Answer:
        flags, duties = protocol.OPEN_IN.unpack_from(self._request, ARGUMENTS)
        drops_set_id = bool(duties & protocol.OPEN_KILL_SUIDGID) if self.is_told_of_set_id else None
        handle = self._file_calls.open(node, flags, self._caller, drops_set_id)
        keeps = self._file_calls.keeps_pages()
        return protocol.OPEN_OUT.pack(handle, protocol.FOPEN_KEEP_CACHE if keeps else 0)

    def release(self, node: int, end: int) -> Answer:
        self._file_calls.release(self._first_number())
        return _DONE

    def read(self, node: int, end: int) -> Answer:
        handle, offset, size, _ = protocol.IO_IN.unpack_from(self._request, ARGUMENTS)
        pieces = self._file_calls.read(handle or node, offset, size)
        return pieces if len(pieces) <= _MAX_PIECES else [b"".join(pieces)]

    def write(self, node: int, end: int) -> Answer:
        handle, offset, size, flags = protocol.IO_IN.unpack_from(self._request, ARGUMENTS)
        if flags & protocol.WRITE_KILL_SUIDGID:
            self._file_calls.drop_set_id(handle, self._caller)
        # The data waits for its batch, so it cannot stay in the buffer that the next request takes.
        data = self._view[end - size : end].tobytes()
        return protocol.SIZE_OUT.pack(
            self._file_calls.write(handle, offset, data, flags & protocol.WRITE_CACHE != 0)
        )

    def after_large_write(self) -> None:
        _, offset, size, _ = protocol.IO_IN.unpack_from(self._request, ARGUMENTS)
        self._calls.work_ahead(offset + size)

    def fallocate(self, node: int, end: int) -> Answer:
        handle, offset, length, mode = protocol.FALLOCATE_IN.unpack_from(self._request, ARGUMENTS)
        self._file_calls.fallocate(handle, mode, offset, length)
        return _DONE

    def lseek(self, node: int, end: int) -> Answer:
        handle, offset, whence = protocol.LSEEK_IN.unpack_from(self._request, ARGUMENTS)
        if (
            node in self._mappable
            and not self.has_stores
            and self._file_calls.seek_needs_stores(handle, offset, whence)
        ):
            raise StoresFirst
        return protocol.NUMBER_OUT.pack(self._file_calls.lseek(handle or node, offset, whence))

    def copy_file_range(self, node: int, end: int) -> Answer:
        """Older kernels ask for more than this reply can count."""
        source, source_offset, handle, offset, length = protocol.COPY_IN.unpack_from(
            self._request, ARGUMENTS
        )
        length = min(length, _MAX_COUNTED_BYTES)
        return protocol.SIZE_OUT.pack(
            self._file_calls.copy_file_range(source, source_offset, handle, offset, length)
        )

    def copy_file_range_64(self, node: int, end: int) -> Answer:
        arguments = protocol.COPY_IN.unpack_from(self._request, ARGUMENTS)
        return protocol.NUMBER_OUT.pack(self._file_calls.copy_file_range(*arguments))

    def fsync(self, node: int, end: int) -> Answer:
        self._file_calls.fsync(self._first_number() or node)
        return _DONE

    def getxattr(self, node: int, end: int) -> Answer:
        name = self._name(ARGUMENTS + protocol.GETXATTR_IN.size, end)
        value = self._calls.find_xattr(node, name)
        if value is None:
            return errno.ENODATA
        (room,) = protocol.GETXATTR_IN.unpack_from(self._request, ARGUMENTS)
        if not room:
            return protocol.SIZE_OUT.pack(len(value))
        return value if len(value) <= room else errno.ERANGE

    def opendir(self, node: int, end: int) -> Answer:
        handle = self._calls.listings.open(node)
        may_cache, may_keep = self._calls.listings.caching(handle)
        flags = may_cache * protocol.FOPEN_CACHE_DIR | may_keep * protocol.FOPEN_KEEP_CACHE
        return protocol.OPEN_OUT.pack(handle, flags)

    def readdir(self, node: int, end: int) -> Answer:
        """Only a kernel that lacks READDIRPLUS, such as gVisor, sends this."""
        return self._list(False)

    def readdirplus(self, node: int, end: int) -> Answer:
        return self._list(True)

    def _list(self, is_plus: bool) -> Answer:
        handle, cookie, room, _ = protocol.IO_IN.unpack_from(self._request, ARGUMENTS)
        listed = bytearray()

        def add(name: bytes, status: Status, next_cookie: int) -> bool:
            if is_plus:
                entry = protocol.encode_listed(name, status, next_cookie)
            else:
                entry = protocol.encode_name(name, status, next_cookie)
            if len(listed) + len(entry) > room:
                return False
            listed.extend(entry)
            return True

        self._calls.listings.fill(handle, cookie, add, is_plus)
        return [memoryview(listed)]

    def releasedir(self, node: int, end: int) -> Answer:
        self._calls.listings.close(self._first_number())
        return _DONE

    def fsyncdir(self, node: int, end: int) -> Answer:
        self._calls.fsyncdir()
        return _DONE
