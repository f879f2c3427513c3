"""The users of a soak. Each remembers what it was promised, and holds the mount to that."""

import contextlib
import os
import random
import shutil
import sqlite3
import subprocess

PAGE_BYTES = 4096


class User:
    """`step` may be cut off anywhere by a kill. `verify` runs on the next mount."""

    def __init__(self, site, name=None):
        self.site, self.root = site, site.root
        self.folder = site.root / (name or type(self).__name__)
        self.rng = random.Random(f"{site.seed} {self.folder.name}")
        self.folder.mkdir()


def content(seed, size):
    """Half of the seeds give bytes that compress."""
    rng = random.Random(seed)
    return rng.randbytes(size) if rng.random() < 0.5 else rng.randbytes(size).hex().encode()[:size]


def sync(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Editor(User):
    """Saves files by renaming a new one over the old."""

    def __init__(self, site):
        super().__init__(site)
        self.allowed = {f"file{number}": [None] for number in range(60)}

    def step(self):
        name = self.rng.choice(list(self.allowed))
        version = self.rng.random(), int(2 ** self.rng.uniform(0, 22))
        self.allowed[name].append(version)
        (self.folder / "new").write_bytes(content(*version))
        (self.folder / "new").rename(self.folder / name)
        sync(self.folder)
        self.allowed[name] = [version]

    def verify(self):
        for name, versions in self.allowed.items():
            path = self.folder / name
            found = path.read_bytes() if path.exists() else None
            versions[:] = [each for each in versions if found == (each and content(*each))]
            assert versions, f"{path} holds no version that it may"


class Logger(User):
    """Appends lines, and syncs some of them."""

    def __init__(self, site):
        super().__init__(site)
        self.path, self.written, self.synced_bytes = self.folder / "log", bytearray(), 0
        self.path.touch()

    def step(self):
        if len(self.written) > 16 << 20:
            self.synced_bytes = 0
            os.truncate(self.path, 0)
            sync(self.path)
            self.written.clear()
        line = content(self.rng.random(), int(2 ** self.rng.uniform(0, 16)))
        self.written += line
        with self.path.open("ab") as file:
            file.write(line)
        if self.rng.random() < 0.2:
            sync(self.path)
            self.synced_bytes = len(self.written)

    def verify(self):
        found = self.path.read_bytes()
        assert len(found) >= self.synced_bytes and self.written.startswith(found)
        del self.written[len(found) :]


class Disk(User):
    """Overwrites and punches runs of pages in one large file, as a virtual machine would."""

    PAGES = 8192

    def __init__(self, site):
        super().__init__(site)
        self.path, self.unsynced = self.folder / "disk", {}
        self.pages = [bytes(PAGE_BYTES)] * self.PAGES
        self.path.touch()
        os.truncate(self.path, self.PAGES * PAGE_BYTES)

    def step(self):
        count = self.rng.choice((1, 1, 3, 16, 256))
        first, is_hole = self.rng.randrange(self.PAGES - count), self.rng.random() < 0.05
        start, size = first * PAGE_BYTES, count * PAGE_BYTES
        data = bytes(size) if is_hole else content(self.rng.random(), size)
        for page in range(count):
            self.unsynced.setdefault(first + page, []).append(self.pages[first + page])
            self.pages[first + page] = data[page * PAGE_BYTES : (page + 1) * PAGE_BYTES]
        with self.path.open("r+b", buffering=0) as file:
            if is_hole:
                punch = ["fallocate", "--punch-hole", f"--offset={start}", f"--length={size}"]
                subprocess.run([*punch, self.path], check=True, capture_output=True)
            else:
                assert os.pwrite(file.fileno(), data, start) == size
            if self.rng.random() < 0.05:
                os.fsync(file.fileno())
                self.unsynced.clear()

    def verify(self):
        with self.path.open("rb") as file:
            for page, latest in enumerate(self.pages):
                self.pages[page] = found = file.read(PAGE_BYTES)
                assert found in (latest, *self.unsynced.get(page, ())), f"page {page} is wrong"
        self.unsynced.clear()


class Database(User):
    """Commits numbered rows to SQLite, with a write-ahead log."""

    def __init__(self, site):
        super().__init__(site)
        self.committed = 0
        with self._open() as database:
            database.execute("PRAGMA journal_mode=WAL")
            database.execute("CREATE TABLE rows (slot INTEGER PRIMARY KEY, number, data)")

    @contextlib.contextmanager
    def _open(self):
        with contextlib.closing(sqlite3.connect(self.folder / "db", isolation_level=None)) as link:
            # With this lock SQLite maps nothing. A mapping of a killed mount would raise SIGBUS.
            link.execute("PRAGMA locking_mode=EXCLUSIVE")
            link.execute("PRAGMA synchronous=FULL")
            yield link

    def step(self):
        with self._open() as database:
            for number in range(self.committed + 1, self.committed + 10):
                row = number % 2000, number, content(number, number % 9000)
                database.execute("REPLACE INTO rows VALUES (?, ?, ?)", row)
                self.committed = number

    def verify(self):
        with self._open() as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            rows = dict(database.execute("SELECT number, data FROM rows"))
        last = max(rows, default=0)
        assert last - self.committed in (0, 1)
        numbers = range(max(1, last - 1999), last + 1)
        assert rows == {number: content(number, number % 9000) for number in numbers}
        self.committed = last


class Builder(User):
    """Makes, links, copies and deletes folders of small files, and never syncs."""

    def step(self):
        place = self.folder / str(self.rng.randrange(12))
        if place.exists():
            shutil.rmtree(place)
            return
        place.mkdir()
        for _ in range(self.rng.randrange(300)):
            path = place / f"{self.rng.randrange(1 << 60)}-{int(2 ** self.rng.uniform(0, 15))}"
            path.write_bytes(self._content_of(path))
            if self.rng.random() < 0.1:
                os.setxattr(path, "user.name", path.name.encode())
                os.link(path, f"{path}-link")
            elif self.rng.random() < 0.1:
                shutil.copyfile(path, f"{path}-copy")

    def verify(self):
        for path in self.folder.glob("*/*"):
            assert self._content_of(path).startswith(path.read_bytes()), f"{path} is wrong"

    @staticmethod
    def _content_of(path):
        seed, size, *_ = path.name.split("-")
        return content(seed, int(size))
