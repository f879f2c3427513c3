"""Sample images, and what a user can read of one."""

import errno
import functools
import random
import stat
from contextlib import contextmanager

from fusefs.fs.check import Mode, fsck
from fusefs.fs.history import snapshots
from fusefs.fs.posix import attributes, content, namespace, xattrs
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.jobs import finish
from fusefs.storage.check.carve import open_for_salvage
from fusefs.storage.check.tables import sweep
from fusefs.storage.file_block.paged_table import level_of
from fusefs.storage.page_id import KEY_MASK
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.commands.running import steps_on
from tests.model.determinism import deterministic
from tests.model.driver import PASSPHRASE, Options, open_volume

BOTH = [Options(), Options(False, True, True)]


DEFAULT = Options()
UNREADABLE = "unreadable"

_FOLDERS = {Kind.MAIN: "", Kind.SNAPSHOT: "/.snapshots/", Kind.BRANCH: "/.branches/"}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def make(tree, path, mode, **keywords):
    folder, _, name = path.encode().rpartition(b"/")
    return namespace.create(tree, resolve(ImageTree(tree), folder), name, mode, 7, 8, **keywords)


def mkdir(tree, path):
    return make(tree, path, stat.S_IFDIR | 0o755)


def put(tree, path, data):
    inode = make(tree, path, stat.S_IFREG | 0o644)
    content.write(tree, inode, 0, data)
    return inode


def at(tree, path):
    return resolve(ImageTree(tree), path.encode(), follow=False)


def fill(volume, small_files, xattr_bytes=5000):
    tree = volume.main
    for folder in ("/docs", "/docs/old", "/many"):
        mkdir(tree, folder)
    put(tree, "/docs/big", noise(140_000, 1))
    put(tree, "/docs/old/text", b"a line of text\n" * 2000)
    put(tree, "/tiny", b"tiny")
    make(tree, "/link", stat.S_IFLNK | 0o777, target=b"docs/big")
    namespace.link(tree, at(tree, "/tiny"), at(tree, "/docs"), b"twin")
    attributes.set_xattr(tree, at(tree, "/docs/big"), b"user.note", noise(xattr_bytes, 2))
    for number in range(small_files):
        put(tree, f"/many/{number:04}", noise(300, number))
    snapshots.create(volume, Kind.SNAPSHOT, b"before", tree)
    snapshots.create(volume, Kind.BRANCH, b"work", tree)
    put(tree, "/new", noise(9000, 3))
    put(volume.tree(Kind.BRANCH, b"work"), "/draft", noise(5000, 4))


def add_journal(volume):
    """Three synced records, of which the second names blocks that lie outside it."""
    volume.checkpoint()
    for name, size in (("first", 3000), ("second", 140_000), ("third", 10)):
        put(volume.main, f"/{name}", noise(size, size))
        volume.sync()


@functools.cache
def sample(options=DEFAULT, *, journal=False, small_files=60):
    io = MemoryPageIO()
    with deterministic(0), options.create(io) as volume:
        fill(volume, small_files)
        if journal:
            add_journal(volume)
            return bytes(io.data)
    return bytes(io.data)


def run_fsck(io, mode=Mode.CHECK, passphrase=PASSPHRASE):
    def open_io(writable):
        io.writable = writable
        return io

    return finish(fsck(open_io, lambda: passphrase, mode))


def problems(image):
    return run_fsck(MemoryPageIO(image)).problems


def repaired(image, mode=Mode.REPAIR):
    """Repair an image, which must leave it clean, and return it with what was reported."""
    io = MemoryPageIO(image)
    found = run_fsck(io, mode).problems
    assert all(problem.repaired for problem in found), found
    assert not problems(io.data)
    return bytes(io.data), found


@contextmanager
def editing(io):
    io.writable = True
    with open_volume(io) as volume:
        yield volume


def contents(image):
    """Each path of each tree, with its data and xattrs, or UNREADABLE where that gives EIO."""
    seen = {}
    with open_volume(MemoryPageIO(image, writable=False)) as volume:
        for kind, folder in _FOLDERS.items():
            for record in snapshots.records(volume, kind):
                top = folder + record.name.decode(errors="surrogateescape")
                _read_tree(volume.tree(kind, record.name), top, seen)
    return seen


def _read_tree(tree, top, seen):
    stack = [(top, lambda: tree.inode(ROOT))]
    while stack:
        path, find = stack.pop()
        try:
            inode = find()
            is_file = stat.S_ISREG(inode.mode)
            data = bytes(content.read(tree, inode, 0, 1 << 21)) if is_file else inode.inline
            values = [xattrs.get(tree, inode, name) for name in xattrs.names(tree, inode)]
            seen[path or "/"] = (data, values)
            for name, _ in namespace.entries(tree, inode, limit=9999) if inode.is_directory else ():
                child = functools.partial(namespace.require, tree, inode, name)
                stack.append((f"{path}/{name.decode(errors='surrogateescape')}", child))
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            seen[path or "/"] = UNREADABLE


def checkpoint_of(image):
    return finish(open_for_salvage(MemoryPageIO(image, writable=False), lambda: PASSPHRASE))


def entries_of(image):
    """The entry of everything that the last checkpoint stores, by a name for it."""
    blocks = checkpoint_of(image)
    entries = {("anchor", 0): blocks.superblock.anchor}
    entries |= {("extent map", name): entry for name, entry in sweep(blocks.extent_map.table)}
    for name, entry in sweep(blocks.keys.table):
        entries["key table", name] = entry
        for key, block in () if level_of(name) else blocks.keys.entries_in(name):
            entries["metadata" if block.is_metadata else "data", key] = block
    return entries


def flipped(image, *offsets):
    damaged = bytearray(image)
    for offset in offsets:
        damaged[offset] ^= 0x55
    return damaged


def ruined(image, *entries):
    return flipped(image, *(offset for entry in entries for offset in entry.places))


def starting(volume):
    return lambda request: steps_on(volume, request)


def opened(image):
    return open_volume(MemoryPageIO(image, writable=False))


def node_entries(image, *pages):
    return [entries_of(image)["metadata", page_id & KEY_MASK] for page_id in pages]


def interleaved(job, between):
    while True:
        try:
            next(job)
        except StopIteration as stop:
            return stop.value
        between()
