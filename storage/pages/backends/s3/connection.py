"""Connections that give up on silence, and never on slowness.

urllib3 allows each 128 KiB of a body only the time-out for connecting. It then starts the clock
for the reply while the kernel may still hold megabytes of that body.
"""

import fcntl
import functools
import select
import struct
import termios
import time
from typing import Any

from botocore.awsrequest import AWSConnection
from urllib3 import HTTPConnectionPool, HTTPSConnectionPool
from urllib3.connection import HTTPConnection, HTTPSConnection

_LOOK_MILLISECONDS = 50
_COUNT = struct.Struct("i")


def allow_slow_uploads(client: Any, silence_seconds: float) -> None:
    """botocore has no setting for this, so the client is given other pools."""
    client._endpoint.http_session._pool_classes_by_scheme.update(
        http=functools.partial(_PlainPool, silence_seconds=silence_seconds),
        https=functools.partial(_SecurePool, silence_seconds=silence_seconds),
    )


class _Patient(HTTPConnection):
    def __init__(self, *arguments: Any, silence_seconds: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._silence_seconds = silence_seconds

    def send(self, data: Any) -> None:
        if self.sock is None:
            self.connect()
        self.sock.settimeout(self._silence_seconds)
        left = memoryview(data)
        while left:
            self._wait_for_room()
            left = left[self.sock.send(left) :]

    def getresponse(self) -> Any:
        self._wait_for_delivery()
        return super().getresponse()

    def _wait_for_room(self) -> None:
        watch = _Watch(self.sock, select.POLLOUT, self._silence_seconds)
        while not watch.poller.poll(_LOOK_MILLISECONDS):
            if watch.is_stalled():
                raise TimeoutError("timed out")

    def _wait_for_delivery(self) -> None:
        """What comes early may be a refusal, but also a late 100 Continue or a TLS ticket."""
        watch = _Watch(self.sock, select.POLLIN, self._silence_seconds)
        has_heard = False
        while _undelivered_bytes(self.sock):
            if watch.is_stalled():
                if has_heard:
                    return
                raise TimeoutError("timed out")
            for _, events in watch.poller.poll(_LOOK_MILLISECONDS):
                if events != select.POLLIN or not _undelivered_bytes(self.sock):
                    return
                has_heard = True
                watch.poller.modify(self.sock, 0)  # A broken connection is still reported.


class _Watch:
    """Whether the other end is still taking what was sent."""

    def __init__(self, connection: Any, events: int, silence_seconds: float) -> None:
        self.poller = select.poll()
        self.poller.register(connection, events)
        self._connection, self._silence_seconds = connection, silence_seconds
        self._left_bytes, self._moved_at = -1, 0.0

    def is_stalled(self) -> bool:
        left_bytes, now = _undelivered_bytes(self._connection), time.monotonic()
        if left_bytes != self._left_bytes:
            self._left_bytes, self._moved_at = left_bytes, now
        return now - self._moved_at > self._silence_seconds


def _undelivered_bytes(connection: Any) -> int:
    """Zero where the system does not say."""
    try:
        answer = fcntl.ioctl(connection.fileno(), termios.TIOCOUTQ, bytes(_COUNT.size))
    except OSError:
        return 0
    return int(_COUNT.unpack(answer)[0])


class _PlainConnection(AWSConnection, _Patient):  # type: ignore[misc]
    """botocore's part comes first, since it drops a body that the store has refused."""


class _SecureConnection(AWSConnection, _Patient, HTTPSConnection):  # type: ignore[misc]
    """The same, over TLS."""


class _PlainPool(HTTPConnectionPool):
    ConnectionCls = _PlainConnection


class _SecurePool(HTTPSConnectionPool):
    ConnectionCls = _SecureConnection
