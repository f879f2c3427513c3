"""The front: it stands between the kernel and pyfuse3, answers what it can, and passes on the rest.

pyfuse3 mounts, and then finds one end of a socket pair where the kernel's descriptor was. It knows
no fallocate, lseek, copy_file_range or tmpfile, and lets us choose few of the flags of INIT.
Some versions of libfuse leave a request that is new to them unanswered, so it gets only those that
pyfuse3 is known to answer, and any other is refused here.
"""

import contextlib
import errno
import fcntl
import logging
import math
import mmap
import os
import socket
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from io import FileIO
from typing import Final

import trio

from fusefs.control.unmount import notifier_key
from fusefs.fs.lazy.hosts import Hosts
from fusefs.host import processes
from fusefs.host.this_process import has_spare_core
from fusefs.mount.cache.host_files import NotYet
from fusefs.mount.calls import Calls
from fusefs.mount.privileges import Caller
from fusefs.mount.refusals import errno_for
from fusefs.mount.wire import protocol
from fusefs.mount.wire.answers import Answer, Answers, StoresFirst
from fusefs.mount.wire.committer import Committer
from fusefs.mount.wire.protocol import ARGUMENTS, REPLY, REQUEST, Opcode

_log = logging.getLogger(__name__)

_MAX_WRITE_BYTES: Final = 1 << 20
_REQUEST_BYTES: Final = _MAX_WRITE_BYTES + 4096
_STREAM_BYTES: Final = 512 << 10  # Only a WRITE is so long.
_PASSED_BYTES: Final = 128 << 10  # The kernel doubles it, which leaves room for a header.
_MINOR_WITHOUT_SPLICE: Final = 13  # libfuse would splice from a kernel that is any newer.
# Not AUTO_INVAL_DATA, with which each read after a write asks for the attributes, and not
# ASYNC_DIO, with which a buffered read can miss a direct write that has finished.
_FLAGS: Final = (
    protocol.ASYNC_READ
    | protocol.ATOMIC_O_TRUNC
    | protocol.EXPORT_SUPPORT
    | protocol.BIG_WRITES
    | protocol.DONT_MASK
    | protocol.DO_READDIRPLUS
    | protocol.PARALLEL_DIROPS
    | protocol.POSIX_ACL
    | protocol.MAX_PAGES
    | protocol.CACHE_SYMLINKS
    | protocol.HANDLE_KILLPRIV_V2
)
# Without these the kernel does for pyfuse3 what it would not know to do.
_OWN_DUTIES: Final = protocol.DONT_MASK | protocol.HANDLE_KILLPRIV_V2
_ALWAYS_PASSED_ON: Final = (
    *(Opcode.INIT, Opcode.STATFS),
    *(Opcode.SETXATTR, Opcode.LISTXATTR, Opcode.REMOVEXATTR),
)
_UNKNOWN_TO_PYFUSE3: Final = (
    *(Opcode.FALLOCATE, Opcode.LSEEK, Opcode.TMPFILE),
    *(Opcode.COPY_FILE_RANGE, Opcode.COPY_FILE_RANGE_64),
)
# All but the last take no reply, so whatever is passed on gets exactly one.
_NEVER_PASSED_ON: Final = (Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT, Opcode.READDIR)
# With allow_root the kernel lets everybody in, and libfuse lets others use only what is open.
_FOR_ANYBODY: Final = (
    *(Opcode.READ, Opcode.WRITE, Opcode.FSYNC, Opcode.RELEASE),
    *(Opcode.READDIR, Opcode.READDIRPLUS, Opcode.FSYNCDIR, Opcode.RELEASEDIR),
    *(Opcode.FORGET, Opcode.BATCH_FORGET, Opcode.INTERRUPT),
)
# The request was withdrawn, as its caller was killed, or the file system has been unmounted.
_NOBODY_WAITS: Final = (errno.ENOENT, errno.ENODEV)

Method = Callable[[int, int], Answer]  # It takes a request's node and length.


class Unanswered(Enum):
    """What became of a request that was not answered at once."""

    PASSED_ON = auto()
    PUT_OFF = auto()
    UNMOUNTED = auto()


class Front:
    def __init__(
        self, calls: Calls, committer: Committer, *, only_filters: bool, only_owner_and_root: bool
    ) -> None:
        """With `only_filters`, pyfuse3 answers all that it can, and the rest is refused."""
        self.flags = _FLAGS & ~_OWN_DUTIES if only_filters else _FLAGS
        self._max_write_bytes = _PASSED_BYTES if only_filters else _MAX_WRITE_BYTES
        self.max_background = 0  # How many reads the kernel may have waiting. Its default is 12.
        self._calls = calls
        self._syncing = calls.syncing
        calls.host_files.can_put_off = not only_filters
        self._committer = committer
        self._notices = calls.nodes.notices
        self._files = calls.nodes.files
        self.may_skip_opens = False
        """Set it before serving, if nothing can ever change and no wrapper needs the opens."""
        self._request = bytearray(_REQUEST_BYTES)
        self._caller = Caller()
        calls.host_files.caller_pid = self._caller_pid
        self._has_spare_core = has_spare_core()
        self._answers = Answers(calls, self._request, self._caller)
        self._by_opcode = self._answers.by_opcode()
        self._passed_on: set[int] = set(_ALWAYS_PASSED_ON)
        if only_filters:
            self._passed_on |= self._by_opcode.keys() - _NEVER_PASSED_ON - set(_UNKNOWN_TO_PYFUSE3)
            self._by_opcode = {opcode: self._by_opcode[opcode] for opcode in _NEVER_PASSED_ON}
        if only_owner_and_root:
            for opcode in self._by_opcode.keys() - _FOR_ANYBODY:
                self._by_opcode[opcode] = self._guarded(self._by_opcode[opcode])
        self._put_off, self._waiting = trio.open_memory_channel[tuple[int, bytes]](math.inf)
        self._init_reply: bytes | None = None
        self._is_unmounted = False
        self.device = self._pyfuse3_descriptor = -1

    @property
    def request(self) -> bytearray:
        """Holds the request that is being answered."""
        return self._request

    def _caller_pid(self) -> int:
        return self._caller.pid

    @property
    def hosts(self) -> Hosts:
        return self._calls.hosts

    def intercept(self, opcode: Opcode, wrap: Callable[[Method], Method]) -> None:
        """Before serving: have a kind of request pass through `wrap`, which a plain mount skips.

        A wrapper that returns None owes the request `answer_again` or `refuse`. Wrappers read and
        change replies, and rely on hearing of every open.
        """
        self._by_opcode[opcode] = wrap(self._by_opcode[opcode])

    def answer_again(self, request: bytes) -> None:
        """The loop never pauses between `receive` and `answer`, so the buffer is free for tasks."""
        self._request[: len(request)] = request
        self.answer()

    def refuse(self, unique: int, code: int) -> None:
        with contextlib.suppress(OSError):  # Nobody waits any more.
            os.write(self.device, REPLY.pack(REPLY.size, -code, unique))

    def _mend_refused_reply(self, unique: int, error: OSError) -> None:
        """Its caller may still be waiting."""
        if error.errno not in _NOBODY_WAITS:
            _log.error("the kernel refused a reply, which is a bug in fusefs: %s", error)
            self.refuse(unique, errno.EIO)

    def step_in(self, descriptor: int, mount_device: str) -> None:
        """Take the kernel's end from pyfuse3's descriptor."""
        self.hosts.own_mounts.watch(mount_device)
        self._notices.key = notifier_key(mount_device)
        # A killed process lets go of its highest descriptors first. With auto_unmount, the mount
        # must be dead by the time that fusermount3 sees its own socket close.
        above_all = max(processes.own_descriptors()) + 1
        self.device = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, above_all)
        self._notices.device = self.device
        self._pyfuse3_descriptor = descriptor
        # A read that blocked would hold up commits and signals until the next request.
        os.set_blocking(self.device, False)
        self._read_into = FileIO(self.device, "r", closefd=False).readinto
        self.pair, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            for end in (self.pair, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _PASSED_BYTES)
                end.setblocking(False)
            os.dup2(theirs.fileno(), descriptor, inheritable=False)

    def step_out(self) -> None:
        """libfuse needs its descriptor back in order to unmount."""
        self._notices.close()
        os.dup2(self.device, self._pyfuse3_descriptor, inheritable=False)
        os.close(self.device)
        self.pair.close()

    def receive(self) -> bool:
        """Say whether there is now something for `answer` to do, without waiting."""
        try:
            return bool(self._read_into(self._request))
        except OSError as error:
            if error.errno not in _NOBODY_WAITS:
                raise
            self._is_unmounted = error.errno == errno.ENODEV
            return self._is_unmounted

    def answer(self) -> Unanswered | None:
        if self._is_unmounted:
            return Unanswered.UNMOUNTED
        caller = self._caller
        end, opcode, unique, node, caller.uid, caller.gid, caller.pid = REQUEST.unpack_from(
            self._request
        )
        method = self._by_opcode.get(opcode)
        if method is None:
            if opcode not in self._passed_on:
                self.refuse(unique, errno.ENOSYS)
                return None
            self._pass_on(opcode, end)
            return Unanswered.PASSED_ON
        try:
            answer = method(node, end)
        except StoresFirst:
            self._put_off.send_nowait((node, bytes(self._request[:end])))
            return Unanswered.PUT_OFF
        except NotYet:
            self._put_off.send_nowait((0, bytes(self._request[:end])))
            return Unanswered.PUT_OFF
        except Exception as error:
            answer = errno_for(Opcode(opcode).name.lower(), error)
        if self._syncing.is_owed:
            self._syncing.is_owed = False
            if not isinstance(answer, int):
                assert isinstance(answer, bytes)
                reply = REPLY.pack(REPLY.size + len(answer), 0, unique) + answer
                self._committer.request(partial(self._reply, unique, reply))
                return None
        try:
            if isinstance(answer, bytes):
                os.write(self.device, REPLY.pack(REPLY.size + len(answer), 0, unique) + answer)
            elif isinstance(answer, list):
                header = REPLY.pack(REPLY.size + sum(map(len, answer)), 0, unique)
                os.writev(self.device, [header, *answer])
            elif answer is not None:
                os.write(self.device, REPLY.pack(REPLY.size, -answer, unique))
        except OSError as error:
            self._mend_refused_reply(unique, error)
        if end > _STREAM_BYTES and self._has_spare_core:
            self._answers.after_large_write()
        return None

    async def answer_put_off(self, after_each: Callable[[], None]) -> None:
        """Answer the requests that wait for a mapping's stores or a copy, beside the loop."""
        async for node, request in self._waiting:
            with contextlib.suppress(OSError):
                await self._notices.drop_pages([node] if node else [])
            self._answers.has_stores = True
            self.answer_again(request)
            self._answers.has_stores = False
            after_each()

    def pass_back(self) -> None:
        """Give the kernel pyfuse3's reply to what was last passed on, if it made one."""
        try:
            reply = self.pair.recv(REPLY.size + _PASSED_BYTES)
        except BlockingIOError:
            return
        _, failure, unique = REPLY.unpack_from(reply)
        if self._init_reply:
            if not failure:
                reply = (
                    REPLY.pack(REPLY.size + protocol.INIT_OUT.size, 0, unique) + self._init_reply
                )
            self._init_reply = None
        needs_sync, self._syncing.is_owed = self._syncing.is_owed, False
        if needs_sync and not failure:
            self._committer.request(partial(self._reply, unique, reply))
        else:
            self._reply(unique, reply, None)

    def _reply(self, unique: int, reply: bytes, failure: Exception | None) -> None:
        """Send it, unless the commit that it waited for has failed."""
        if failure is not None:
            self.refuse(unique, errno_for("fsync", failure))
            return
        try:
            os.write(self.device, reply)
        except OSError as error:
            self._mend_refused_reply(unique, error)

    def _pass_on(self, opcode: int, end: int) -> None:
        if opcode == Opcode.INIT:
            major, minor, readahead, offered = protocol.INIT_IN.unpack_from(
                self._request, ARGUMENTS
            )
            self._answers.is_told_of_set_id = bool(offered & protocol.HANDLE_KILLPRIV_V2)
            may_skip_opens = self.may_skip_opens and not self._calls.reads_host()
            if may_skip_opens and offered & protocol.NO_OPEN_SUPPORT:
                # One ENOSYS ends OPEN and RELEASE for good. O_TRUNC must still be heard of.
                del self._by_opcode[Opcode.OPEN]
                self.flags &= ~protocol.ATOMIC_O_TRUNC
                self._files.are_known = False
            self._init_reply = protocol.INIT_OUT.pack(
                protocol.MAJOR,
                min(minor, protocol.MINOR),
                readahead,
                offered & self.flags,
                self.max_background,
                self.max_background,
                self._max_write_bytes,
                1,
                self._max_write_bytes // mmap.PAGESIZE,
            )
            # pyfuse3 insists on READDIRPLUS.
            shown = (
                major,
                _MINOR_WITHOUT_SPLICE,
                readahead,
                offered & _FLAGS | protocol.DO_READDIRPLUS,
            )
            protocol.INIT_IN.pack_into(self._request, ARGUMENTS, *shown)
        self.pair.send(self._request[:end])

    def _guarded(self, method: Method) -> Method:
        welcome = (0, os.getuid())
        return lambda node, end: method(node, end) if self._caller.uid in welcome else errno.EACCES
