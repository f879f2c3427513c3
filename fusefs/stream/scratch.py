"""Tables that grow with a stream. SQLite keeps a little in memory, and the rest in a temporary
file that has no name. They hold only numbers, so nothing of an encrypted image shows there.
"""

import errno
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager

Scratch = sqlite3.Connection

# With no journal and one lock, SQLite never looks for the file by its name again.
_SETTINGS = ("journal_mode = OFF", "synchronous = OFF", "locking_mode = EXCLUSIVE")

_folders: list[str] | None = None  # None leaves the choice to SQLite.


def keep_to(folders: list[str]) -> None:
    """From now on, use the first of these that takes a file, or else memory."""
    global _folders
    _folders = folders


@contextmanager
def open_scratch() -> Iterator[Scratch]:
    try:
        with closing(_connect()) as scratch:
            for setting in _SETTINGS:
                scratch.execute(f"PRAGMA {setting}")
            yield scratch
    except sqlite3.OperationalError as error:
        message = f"a temporary file failed ({error}): set TMPDIR to a folder with free space"
        raise OSError(errno.EIO, message) from None


def _connect() -> Scratch:
    if _folders is None:
        return sqlite3.connect("")
    scratch = next(filter(None, map(_connect_in, _folders)), None) or sqlite3.connect(":memory:")
    scratch.execute("PRAGMA temp_store = MEMORY")  # Else it would choose a folder after all.
    return scratch


def _connect_in(folder: str) -> Scratch | None:
    try:
        descriptor, path = tempfile.mkstemp(prefix="fusefs-", dir=folder)
    except OSError:
        return None
    try:
        return sqlite3.connect(path)
    finally:
        os.close(descriptor)
        os.unlink(path)


class NumberMap:
    """A map between unsigned 64-bit numbers and numbers under 2**63."""

    def __init__(self, scratch: Scratch, table: str) -> None:
        scratch.execute(f"CREATE TABLE {table} (key INTEGER PRIMARY KEY, value INTEGER)")
        self._execute = scratch.execute
        self._get = f"SELECT value FROM {table} WHERE key = ?"
        self._put = f"INSERT OR REPLACE INTO {table} VALUES (?, ?)"
        self._keys = f"SELECT key FROM {table}"

    def get(self, key: int) -> int | None:
        row = self._execute(self._get, (signed(key),)).fetchone()
        return row[0] if row else None

    def put(self, key: int, value: int) -> None:
        self._execute(self._put, (signed(key), value))

    def __iter__(self) -> Iterator[int]:
        return (key + (1 << 63) for (key,) in self._execute(self._keys))


def signed(number: int) -> int:
    """SQLite's integers are signed."""
    return number - (1 << 63)
