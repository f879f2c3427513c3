"""Telling the kernel to drop what it has cached."""

import contextlib
import errno
import fcntl
import inspect
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Iterable
from struct import Struct

import trio

from fusefs.control.socket import address
from fusefs.host.mount_table import FUSE_DEVICE
from fusefs.mount.cache import notifier

_log = logging.getLogger(__name__)

_CLONE_DEVICE = 0x8004E500  # An ioctl that joins a new descriptor to the connection of another.
_CLONE_IN = Struct("=I")
_NOTIFY_INVAL_INODE, _NOTIFY_INVAL_ENTRY, _NOTIFY_DELETE = 2, 3, 6
_INVAL_INODE = Struct("=Qqq")  # Node, offset, length.
_INVAL_ENTRY = Struct("=QI4x")  # Directory, the name's length.
_DELETE = Struct("=QQI4x")  # Directory, node, the name's length.

_SOURCE = inspect.getsource(notifier)  # An upgrade may take the file away from a running daemon.
_START = "import os; exec(os.environ['NOTIFIER'])"


def inode_notice(node: int, offset: int) -> bytes:
    """Drop the attributes, and the pages from `offset` on unless it is negative."""
    return _notice(_NOTIFY_INVAL_INODE, _INVAL_INODE.pack(node, offset, 0))


def entry_notice(directory: int, name: bytes, deleted: int) -> bytes:
    if deleted:
        return _notice(_NOTIFY_DELETE, _DELETE.pack(directory, deleted, len(name)) + name + b"\0")
    return _notice(_NOTIFY_INVAL_ENTRY, _INVAL_ENTRY.pack(directory, len(name)) + name + b"\0")


def _notice(code: int, body: bytes) -> bytes:
    return notifier.HEADER.pack(notifier.HEADER.size + len(body), code, 0) + body


class Notices:
    def __init__(self) -> None:
        self.device = -1
        self.key = ""
        """For the name of the notifier's socket, by which `unmount` knows of it."""
        self._notifier: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None

    def drop_attributes(self, node: int) -> None:
        """This is the one notice that never waits for a request."""
        os.write(self.device, inode_notice(node, -1))

    async def drop_pages(self, nodes: Iterable[int]) -> None:
        """And the attributes. The kernel first writes the dirty pages, and waits for that."""
        await self.send(inode_notice(node, 0) for node in nodes)

    async def send(self, notices: Iterable[bytes]) -> None:
        """Requests must be served meanwhile. It needs the device, so it cannot be cancelled."""
        with trio.CancelScope(shield=True):
            message = bytearray()
            for notice in notices:
                if len(message) + len(notice) > notifier.MAX_MESSAGE_BYTES:
                    await self._send(bytes(message))
                    message.clear()
                message += notice
            if message:
                await self._send(bytes(message))

    def close(self) -> None:
        if self._notifier and self._socket:
            self._socket.close()
            self._notifier.wait()

    async def _send(self, message: bytes) -> None:
        try:
            code = await self._through_notifier(message)
        except OSError as error:  # Stale caches would be worse than the risk.
            _log.warning("telling the kernel from a thread, for want of a notifier: %s", error)
            code = await trio.to_thread.run_sync(notifier.write_notices, self.device, message)
        if code:
            raise OSError(code, f"the kernel may show old contents ({os.strerror(code)}): remount")

    async def _through_notifier(self, message: bytes) -> int:
        connection = self._connection()
        reader, writer = os.pipe()
        with open(reader, "rb", buffering=0) as outcome:
            with contextlib.ExitStack() as sent:
                sent.callback(os.close, writer)
                clone = os.open(FUSE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
                sent.callback(os.close, clone)
                # Unlike a duplicate, a clone lets the requests that we have read fail as we die.
                fcntl.ioctl(clone, _CLONE_DEVICE, _CLONE_IN.pack(self.device))
                socket.send_fds(connection, [message], [clone, writer])
            await trio.lowlevel.wait_readable(outcome)
            if code := outcome.read(1):
                return code[0]
        raise OSError(errno.ECHILD, "the notifier has ended")

    def _connection(self) -> socket.socket:
        if self._socket and self._notifier and self._notifier.poll() is None:
            return self._socket
        self.close()
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        # It must outlive us, so it shares neither our process group nor our command line.
        with theirs:
            theirs.bind(address.new_address(self.key, "0:0"))  # No mount has that device.
            self._notifier = subprocess.Popen(
                [os.path.realpath(sys.executable), "-S", "-P", "-c", _START],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": "", "NOTIFIER": _SOURCE},
                start_new_session=True,
            )
        return self._socket
