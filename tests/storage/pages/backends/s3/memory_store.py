"""An object store in memory, with a clock to turn and connections to cut."""

import errno
import hashlib
import threading

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.image import S3PageIO
from fusefs.storage.pages.backends.s3.options import BucketOptions
from fusefs.storage.pages.backends.s3.store import (
    ConditionError,
    Fetched,
    Listed,
    MissingObjectError,
)
from fusefs.storage.pages.page_io import PAGE_SIZE

LEASE_SECONDS = 3600  # So long that no renewal falls inside a test.
GRACE_SECONDS = 24 * 3600


def pages(*values):
    return b"".join(bytes([value]) * PAGE_SIZE for value in values)


class MemoryBucket:
    def __init__(self):
        self.objects = {}
        self.written_at = {}
        self.now = 0.0
        self.lock = threading.RLock()
        self.opened = []

    def open(self, *, writable=True, create=False, connection=None, **options):
        options = BucketOptions(**{"lease_seconds": LEASE_SECONDS, **options})
        connection = connection or Connection(self)
        io = S3PageIO(connection, options, writable=writable, create=create)
        io.connection = connection
        self.opened.append(io)
        return io

    def lose(self, io):
        """The writer's machine vanishes, and its lease runs out."""
        io.connection.requests_left = 0
        io.close()
        self.now += LEASE_SECONDS + 1

    def collect(self):
        """Let every grace period pass, with a writer looking in before and after."""
        for _ in range(2):
            self.open().close()
            self.now += GRACE_SECONDS

    def stored_bytes(self):
        return sum(map(len, self.objects.values()))

    def close(self):
        for io in self.opened:
            io.close()


class Connection:
    """Once `requests_left` runs out all fail. With `lands_last`, the first of those has effect."""

    def __init__(self, bucket, requests_left=float("inf"), lands_last=False):
        self.bucket = bucket
        self.requests_left = requests_left
        self.lands_last = lands_last
        self.log = []
        self.fetched_bytes = 0

    def _request(self, method, key, action):
        with self.bucket.lock:
            self.log.append((method, key))
            self.requests_left -= 1
            if self.requests_left >= 0:
                return action()
            if self.lands_last and method in ("PUT", "DELETE"):
                action()
            self.lands_last = False
            raise ImageError("the store is unavailable", errno.ETIMEDOUT)

    def _etag(self, key):
        if key in self.bucket.objects:
            return hashlib.md5(self.bucket.objects[key] if "data/" not in key else b"").hexdigest()
        return None

    def _age(self, key):
        return self.bucket.now - self.bucket.written_at.get(key, 0)

    def _write(self, key, data):
        self.bucket.objects[key], self.bucket.written_at[key] = data, self.bucket.now
        return self._etag(key)

    def get(self, key, start, size_bytes):
        def action():
            if key not in self.bucket.objects:
                raise MissingObjectError
            data = self.bucket.objects[key][start : start + size_bytes]
            self.fetched_bytes += len(data)
            return Fetched(data, self._etag(key), self._age(key))

        return self._request("GET", key, action)

    def put(self, key, data):
        return self._request("PUT", key, lambda: self._write(key, data))

    def swap(self, key, data, etag):
        def action():
            if self._etag(key) != etag:
                raise ConditionError
            return self._write(key, data)

        return self._request("PUT", key, action)

    def delete(self, key):
        self._request("DELETE", key, lambda: self.bucket.objects.pop(key, None))

    def scan(self, prefix, after=""):
        def action():
            keys = sorted(key for key in self.bucket.objects if key.startswith(prefix))
            return [Listed(key, self._age(key)) for key in keys if key > after]

        yield from self._request("LIST", prefix, action)

    def hurry(self):
        """Nothing here waits."""

    def close(self):
        """Nothing here is open."""
