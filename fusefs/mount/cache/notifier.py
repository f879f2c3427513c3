"""A small program that writes notices to the kernel for the daemon. It imports nothing of fusefs.

A notice can wait, unkillably, until a request is answered. Were the daemon killed while a thread of
its own waited so, that thread would hold the image and /dev/fuse for ever. This process holds no
image, and if the daemon dies it refuses every request until its notices have got through.

Standard input is a socket. Each message holds notices, and brings two descriptors: the device, and
a pipe on which to send back an errno, or 0.
"""

import contextlib
import errno
import os
import select
import socket
import struct
import threading

MAX_MESSAGE_BYTES = 64 << 10
# The kernel had nothing cached, or not that, or the file system has been unmounted.
_NOTHING_TO_DROP = (errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.EBUSY)
HEADER = struct.Struct("=IiQ")  # Of any message: its length, its kind or errno, and an id.
_REQUEST_BYTES = 2 << 20
_POLL_SECONDS = 0.01


def write_notices(device: int, notices: bytes) -> int:
    """Return an errno, or 0."""
    start = 0
    while start < len(notices):
        end = start + HEADER.unpack_from(notices, start)[0]
        try:
            os.write(device, notices[start:end])
        except OSError as error:
            if error.errno not in _NOTHING_TO_DROP:
                return error.errno or errno.EIO
        start = end
    return 0


def _serve() -> None:
    daemon = socket.socket(fileno=0)
    busy: set[int] = set()

    def write(notices: bytes, device: int, outcome: int) -> None:
        code = write_notices(device, notices)
        busy.remove(device)
        os.close(device)
        with contextlib.suppress(OSError), open(outcome, "wb", buffering=0) as pipe:
            pipe.write(bytes([code]))

    while (message := socket.recv_fds(daemon, MAX_MESSAGE_BYTES, 2))[0]:
        busy.add(message[1][0])
        threading.Thread(target=write, args=(message[0], *message[1])).start()
    while devices := list(busy):
        with contextlib.suppress(OSError):
            for device in select.select(devices, [], [], _POLL_SECONDS)[0]:
                unique = HEADER.unpack_from(os.read(device, _REQUEST_BYTES))[2]
                os.write(device, HEADER.pack(HEADER.size, -errno.ENOTCONN, unique))


if __name__ == "__main__":
    _serve()
