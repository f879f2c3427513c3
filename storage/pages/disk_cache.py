"""Chunks in files on a local disk, which outlive a mount and which many processes share.

    DIR/fusefs-cache-UID/ledger     each shard's bytes and oldest use, and a checksum
                         3f/HASH    a chunk, and a checksum of it and of its name

Loading takes no lock. Whoever stores holds the ledger's, and first makes room by deleting what was
used longest ago. Nothing is synced and nothing is trusted: whatever is amiss counts as a miss.
"""

import errno
import fcntl
import os
import re
import stat
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from xxhash import xxh3_64_digest, xxh3_128_intdigest

from fusefs.host.locks import Lock
from fusefs.storage.errors import ImageError
from fusefs.storage.pages.page_io import PAGE_SIZE, pages_for

_DEFAULT_LIMIT_BYTES = 10 << 30
_SHARDS = 64
_LEDGER = struct.Struct(f"<{2 * _SHARDS}q")
_CHECK_BYTES = 8
_NEVER_NS = (1 << 63) - 1
_FILE_NAME = re.compile(r"[0-9a-f]{32}")
_INCOMING = "incoming"
_EVICTED_SHARE = 16  # Of a shard, at one look.
_LOCK_SECONDS = 2.0
_LOCK_POLL_SECONDS = 0.001
_REST_SECONDS = 10.0  # After a process that is paused has kept the lock.
_TOUCH_NS = 10**9
_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK
# Backup programs leave out a folder with this file.
_TAG_NAME, _TAG = "CACHEDIR.TAG", b"Signature: 8a477f597d28d172789f06886806bc55\n"


class DiskCache:
    """Any thread may call it."""

    def __init__(self, folder: str, limit_bytes: int | None = None) -> None:
        self.folder = folder
        self.limit_bytes = limit_bytes or _DEFAULT_LIMIT_BYTES
        self.failure: OSError | None = None  # Why a chunk was last not stored.
        self._path = os.path.join(folder, f"fusefs-cache-{os.geteuid()}")
        self._lock = threading.Lock()
        self._resting_until = 0.0

    def prepare(self) -> None:
        """Make the folder, and refuse one that can never work. A full disk may yet have room."""
        try:
            with self._root(create=True):
                pass
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                message = f"cannot keep a cache in {self._path} ({error.strerror}): choose another"
                raise ImageError(f"{message} cache_dir", error.errno or errno.EIO) from None

    def load(self, name: str, size_bytes: int) -> bytes | None:
        path, seed = _place_of(name)[1:]
        with suppress(OSError), self._root() as root:
            return _read(root, path, seed, size_bytes)
        return None

    def store(self, name: str, data: bytes) -> bool:
        """Say whether it was stored."""
        shard, path, seed = _place_of(name)
        size_bytes = _occupied(len(data) + _CHECK_BYTES)
        try:
            with self._lock, self._root(create=True) as root, self._ledger(root) as ledger:
                # Mounts that read alike bring the same chunk. To count each would evict too soon.
                if _read(root, path, seed, len(data)) == data:
                    return True
                ledger.make_room(self.limit_bytes - size_bytes)
                # It is counted first, since a count that is too high mends itself.
                ledger.add(shard, size_bytes)
                _write(root, path, data + xxh3_64_digest(data, seed))
        except OSError as error:
            self.failure = error.with_traceback(None)
            return False
        return True

    @contextmanager
    def _root(self, *, create: bool = False) -> Iterator[int]:
        """It is found anew each time, since it may have been deleted."""
        if create and not os.path.lexists(self._path):
            with suppress(FileExistsError):  # If it is a file, the next step says so.
                os.makedirs(self.folder, 0o700)
            with suppress(FileExistsError):
                os.mkdir(self._path, 0o700)
                with open(os.path.join(self._path, _TAG_NAME), "xb", opener=_private) as tag:
                    tag.write(_TAG)
        with _opened(self._path, os.O_RDONLY | os.O_DIRECTORY) as root:
            status = os.fstat(root)
            if status.st_uid != os.geteuid():
                raise OSError(errno.EACCES, "it belongs to another user")
            if stat.S_IMODE(status.st_mode) != 0o700:
                os.fchmod(root, 0o700)
            yield root

    @contextmanager
    def _ledger(self, root: int) -> Iterator["_Ledger"]:
        """The lock is on the folder, so that it holds even if the ledger is deleted."""
        deadline = time.monotonic() + _LOCK_SECONDS
        lock = Lock(root, os.path.join(self._path, "ledger"))
        while not lock.take():
            if (now := time.monotonic()) > deadline:
                self._resting_until = now + _REST_SECONDS
            if now < self._resting_until:
                raise OSError(errno.EBUSY, "another process keeps it locked")
            time.sleep(_LOCK_POLL_SECONDS)
        try:
            with _opened("ledger", os.O_RDWR | os.O_CREAT, root) as file:
                yield _Ledger(root, file)
        finally:
            lock.unmark()
            if lock.has_flock:
                fcntl.flock(root, fcntl.LOCK_UN)  # A child process may have the descriptor too.


class FillingCache(DiskCache):
    """It notes what passes through it, so that whoever fills it can tell whether all has stayed."""

    def __init__(self, folder: str, limit_bytes: int | None = None) -> None:
        super().__init__(folder, limit_bytes)
        self.wanted_bytes = 0
        self._names: set[str] = set()

    def load(self, name: str, size_bytes: int) -> bytes | None:
        """Each chunk is looked for before it is fetched."""
        with self._lock:
            if name not in self._names:
                self._names.add(name)
                self.wanted_bytes += _occupied(size_bytes + _CHECK_BYTES)
        return super().load(name, size_bytes)

    def has_all(self) -> bool:
        return all(os.path.isfile(f"{self._path}/{_place_of(name)[1]}") for name in self._names)


class _Ledger:
    def __init__(self, root: int, file: int) -> None:
        self._root, self._file = root, file
        stored = os.pread(file, _LEDGER.size + _CHECK_BYTES, 0)
        if stored[_LEDGER.size :] == xxh3_64_digest(stored[: _LEDGER.size]):
            numbers = list(_LEDGER.unpack_from(stored))
            self._bytes, self._oldest_ns = numbers[:_SHARDS], numbers[_SHARDS:]
        else:
            self._bytes, self._oldest_ns = [0] * _SHARDS, [_NEVER_NS] * _SHARDS
            for shard in range(_SHARDS):
                self._note(shard, self._files_of(shard))

    def add(self, shard: int, size_bytes: int) -> None:
        self._bytes[shard] += size_bytes
        self._oldest_ns[shard] = min(self._oldest_ns[shard], time.time_ns())
        packed = _LEDGER.pack(*self._bytes, *self._oldest_ns)
        os.pwrite(self._file, packed + xxh3_64_digest(packed), 0)

    def make_room(self, most_bytes: int) -> None:
        """A shard is counted afresh before any of it goes, and may then prove not the oldest."""
        while sum(self._bytes) > max(0, most_bytes):
            shard = self._oldest_shard()
            self._note(shard, files := self._files_of(shard))
            if sum(self._bytes) > most_bytes and files and shard == self._oldest_shard():
                count = 1 + len(files) // _EVICTED_SHARE
                for _, _, name in files[:count]:
                    with suppress(FileNotFoundError):
                        os.unlink(f"{shard:02x}/{name}", dir_fd=self._root)
                self._note(shard, files[count:])

    def _oldest_shard(self) -> int:
        used = (shard for shard in range(_SHARDS) if self._bytes[shard])
        return min(used, key=self._oldest_ns.__getitem__)

    def _note(self, shard: int, files: list[tuple[int, int, str]]) -> None:
        self._bytes[shard] = sum(size_bytes for _, size_bytes, _ in files)
        self._oldest_ns[shard] = min(max(files[0][0], 0), _NEVER_NS) if files else _NEVER_NS

    def _files_of(self, shard: int) -> list[tuple[int, int, str]]:
        """The last use, size and name of each chunk, oldest first."""
        files = []
        with (
            suppress(FileNotFoundError, NotADirectoryError),
            _opened(f"{shard:02x}", os.O_RDONLY | os.O_DIRECTORY, self._root) as folder,
            os.scandir(folder) as entries,
        ):
            for entry in entries:
                if _FILE_NAME.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                    with suppress(FileNotFoundError):
                        status = entry.stat()
                        files.append((status.st_mtime_ns, _occupied(status.st_size), entry.name))
        return sorted(files)


def _place_of(name: str) -> tuple[int, str, int]:
    """A chunk's shard, its path, and the seed of its checksum."""
    number = xxh3_128_intdigest(name.encode())
    return number % _SHARDS, f"{number % _SHARDS:02x}/{number:032x}", number >> 64


def _occupied(size_bytes: int) -> int:
    return pages_for(size_bytes) * PAGE_SIZE


def _read(root: int, path: str, seed: int, size_bytes: int) -> bytes | None:
    """A chunk that is there and sound, which now counts as used."""
    with suppress(OSError), _opened(path, os.O_RDONLY, root) as file:
        data = os.read(file, size_bytes)
        if len(data) == size_bytes and os.read(file, 9) == xxh3_64_digest(data, seed):
            with suppress(OSError):
                if abs(time.time_ns() - os.fstat(file).st_mtime_ns) > _TOUCH_NS:
                    os.utime(file)
            return data
    return None


def _write(root: int, path: str, content: bytes) -> None:
    try:
        with _opened(_INCOMING, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, root) as file:
            left = memoryview(content)
            while left:
                left = left[os.write(file, left) :]
        with suppress(FileExistsError):
            os.mkdir(os.path.dirname(path), 0o700, dir_fd=root)
        os.rename(_INCOMING, path, src_dir_fd=root, dst_dir_fd=root)
    except OSError:
        with suppress(OSError):
            os.unlink(_INCOMING, dir_fd=root)
        raise


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


@contextmanager
def _opened(path: str, flags: int, folder: int | None = None) -> Iterator[int]:
    descriptor = os.open(path, flags | _SAFELY, 0o600, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
