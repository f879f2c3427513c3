"""Operations by path on an unmounted volume. An operation is a tuple: a method and its arguments.

A `tree` is a branch's name, b"" for the main tree, or b"@" and a snapshot's name.
"""

import errno
import itertools
import os
import random
import stat
from contextlib import suppress
from typing import NamedTuple

from fusefs.fs.check import Mode, check, fsck
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import clone, snapshots
from fusefs.fs.history.rollback import replace
from fusefs.fs.posix import attributes, content, copying, holes, namespace, rename
from fusefs.fs.records.catalog import Kind
from fusefs.fs.rewriting import rewrite
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.resolve import resolve
from fusefs.jobs import finish
from fusefs.storage.file_block.cipher import KdfCost
from fusefs.storage.file_block.header import Settings, change_passphrase
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.model.state import digest_of, tree_state

PASSPHRASE = "correct horse"


class Options(NamedTuple):
    compress: bool = True
    dedup: bool = False
    encrypt: bool = False
    twice: bool = False

    def __str__(self):
        return "+".join(name for name in self._fields if getattr(self, name)) or "plain"

    def create(self, io, **keywords):
        settings = Settings(self.compress, self.dedup, KdfCost(8, 1, 1), copies=1 + self.twice)
        passphrase = PASSPHRASE if self.encrypt else None
        return FileSystem.create(io, settings, passphrase=passphrase, **keywords)


ALL_OPTIONS = [Options(*flags) for flags in itertools.product((True, False), repeat=3)]


class Data(NamedTuple):
    """Bytes that are short to print."""

    kind: str  # noise, text or zeros.
    size: int
    seed: int = 0

    def __bytes__(self):
        if self.kind == "noise":
            return random.Random(self.seed).randbytes(self.size)
        line = b"\0" if self.kind == "zeros" else b"line of text %d\n" % self.seed
        return (line * (self.size // len(line) + 1))[: self.size]


class AbortError(Exception):
    """Ends a transaction that is meant to fail."""


def attempt(driver, operation):
    """The operation's result, or the name of its errno if it was refused."""
    name, *arguments = operation
    try:
        return getattr(driver, name)(*arguments)
    except OSError as error:
        if error.errno in (errno.EIO, errno.ENOSPC):
            raise
        return errno.errorcode[error.errno]


def open_volume(io, passphrase=PASSPHRASE, **keywords):
    return FileSystem.open(io, passphrase=lambda: passphrase, **keywords)


def problems_of(volume):
    return finish(check(volume)).problems


def problems_in(image, passphrase=PASSPHRASE):
    """What fsck finds in an image's bytes."""
    io = MemoryPageIO(writable=False)
    io.data = image  # Not a copy, which would be much of the cost of judging a power cut.
    return finish(fsck(lambda *_, **__: io, lambda: passphrase, Mode.CHECK)).problems


def kind_and_name(tree):
    if tree.startswith(b"@"):
        return Kind.SNAPSHOT, tree[1:]
    return (Kind.BRANCH if tree else Kind.MAIN), tree


class Driver:
    def __init__(self, volume, passphrase=PASSPHRASE):
        self.volume = volume
        self.passphrase = passphrase
        self.held = {}  # Open files by handle: (tree, inode number).
        self.job = iter(())  # A compaction that other operations interleave with.

    def tree(self, tree):
        return snapshots.open_tree(self.volume, *kind_and_name(tree))

    def inode(self, tree, path, follow=True):
        return self.tree(tree), resolve(ImageTree(self.tree(tree)), path, follow=follow)

    def entry(self, tree, path):
        parent, _, name = path.rpartition(b"/")
        return *self.inode(tree, parent + b"/"), name

    def make(self, tree, path, mode, target=b""):
        namespace.create(*self.entry(tree, path), mode, os.geteuid(), os.getegid(), 0, target)

    def create(self, tree, path):
        self.make(tree, path, stat.S_IFREG | 0o600)

    def link(self, tree, source, path):
        namespace.link(*self.inode(tree, source, follow=False), *self.entry(tree, path)[1:])

    def unlink(self, tree, path):
        namespace.unlink(*self.entry(tree, path))

    def rmdir(self, tree, path):
        namespace.rmdir(*self.entry(tree, path))

    def rename(self, tree, source, path, flags=0):
        rename.rename(*self.entry(tree, source), *self.entry(tree, path)[1:], flags)

    def write(self, tree, path, offset, data):
        content.write(*self.inode(tree, path), offset, bytes(data))

    def read(self, tree, path, offset, size):
        return digest_of(content.read(*self.inode(tree, path), offset, size))

    def truncate(self, tree, path, size):
        attributes.change(*self.inode(tree, path), size=size)

    def fallocate(self, tree, path, mode, offset, length):
        holes.fallocate(*self._file(tree, path), mode, offset, length)

    def copy_range(self, source_tree, source, source_offset, tree, path, offset, length):
        original = self._file(source_tree, source)
        return copying.copy_range(*original, source_offset, *self._file(tree, path), offset, length)

    def whiteout(self, tree, source, path):
        places = *self.entry(tree, source), *self.entry(tree, path)[1:]
        rename.rename(*places, rename.WHITEOUT, (os.geteuid(), os.getegid()))

    def hold_unnamed(self, tree, handle):
        self.release(handle)
        tree, root = self.inode(tree, b"/")
        inode = namespace.create_unnamed(tree, root, 0o600, os.geteuid(), os.getegid())
        self.held[handle] = (tree, inode.number)
        tree.is_held = lambda number: (tree, number) in self.held.values()

    def publish(self, tree, path, data):
        """Write a file that has no name, and then give it one."""
        self.hold_unnamed(tree, "unnamed")
        try:
            self.use_held("unnamed", 0, data)
            inode = self.tree(tree).inode(self.held["unnamed"][1])
            tree, directory, name = self.entry(tree, path)
            namespace.link(tree, inode, directory, name, may_be_unnamed=True)
        finally:
            self.release("unnamed")

    def chmod(self, tree, path, mode):
        attributes.change(*self.inode(tree, path), mode=mode)

    def set_xattr(self, tree, path, name, value):
        attributes.set_xattr(*self._xattr_owner(tree, path), name, bytes(value))

    def remove_xattr(self, tree, path, name):
        attributes.remove_xattr(*self._xattr_owner(tree, path), name)

    def hold(self, tree, path, handle):
        self.release(handle)
        tree, inode = self.inode(tree, path)
        content.read(tree, inode, 0, 0)
        self.held[handle] = (tree, inode.number)
        tree.is_held = lambda number: (tree, number) in self.held.values()

    def use_held(self, handle, offset, data):
        if handle not in self.held:
            return None
        tree, number = self.held[handle]
        content.write(tree, tree.inode(number), offset, bytes(data))
        inode = tree.inode(number)
        return inode.nlink, digest_of(content.read(tree, inode, 0, inode.size))

    def release(self, handle):
        if (held := self.held.pop(handle, None)) and held not in self.held.values():
            namespace.release(*held)

    def release_all(self):
        for handle in list(self.held):
            self.release(handle)

    def clone(self, source_tree, source, tree, path):
        original = self.inode(source_tree, source, follow=False)
        owner = os.geteuid(), os.getegid()
        list(clone.clone(self.volume, *original, *self.entry(tree, path), *owner))

    def fork(self, source, tree):
        snapshots.create(self.volume, *kind_and_name(tree), self.tree(source))

    def delete_tree(self, tree):
        snapshots.delete(self.volume, *kind_and_name(tree))
        self.release_all()

    def restore(self, tree, into=b""):
        """Roll back to a snapshot, or promote a branch."""
        source = snapshots.open_tree(self.volume, *kind_and_name(tree))
        kept_as = finish(replace(self.volume, self.tree(into), source)).kept_as
        self.release_all()
        return kept_as

    def transaction(self, operations, commit=True):
        with suppress(AbortError), self.volume.transaction():
            results = [attempt(self, operation) for operation in operations]
            if not commit:
                raise AbortError
        if not commit:
            self.release_all()
        return results

    def sync(self):
        self.volume.sync()

    def checkpoint(self):
        finish(self.volume.checkpoint_in_steps())

    def flush(self):
        self.volume.flush()

    def maintain(self, step_limit=1 << 30):
        for _ in range(step_limit):
            if not self.volume.maintain(idle=True):
                break

    def compact(self):
        finish(self.volume.compact())

    def set(self, values):
        self.volume.change_settings(values)

    def rewrite(self):
        finish(rewrite(self.volume))

    def compact_a_little(self, step_count):
        for _ in range(step_count):
            if next(self.job, None) is None:
                self.job = self.volume.compact()

    def resize(self, max_bytes):
        finish(self.volume.resize(max_bytes))

    def reopen(self, new_passphrase=None):
        """Files that are held stay so, and the next open must delete those that are unlinked."""
        self.job, self.held = iter(()), {}
        self.volume.close()
        io = self.volume.store.io
        if new_passphrase:
            change_passphrase(io, lambda: self.passphrase, lambda: new_passphrase)
            self.passphrase = new_passphrase
        self.volume = open_volume(io, self.passphrase, cache_bytes=self.volume.cache_bytes)

    def empty(self):
        """Delete everything, and let the recycler finish."""
        self.release_all()
        for kind in (Kind.SNAPSHOT, Kind.BRANCH):
            for record in snapshots.records(self.volume, kind):
                snapshots.delete(self.volume, kind, record.name)
        for path, seen in sorted(tree_state(self.volume.main).items(), reverse=True):
            if path != b".":
                (self.rmdir if stat.S_ISDIR(seen.mode) else self.unlink)(b"", path)
        self.sync()
        self.maintain()
        self.checkpoint()

    def _file(self, tree, path):
        """Opening it comes first."""
        tree, inode = self.inode(tree, path)
        content.read(tree, inode, 0, 0)
        return tree, inode

    def _xattr_owner(self, tree, path):
        """Linux refuses user xattrs on other types before it asks the file system."""
        tree, inode = self.inode(tree, path)
        if not (inode.is_directory or stat.S_ISREG(inode.mode)):
            raise OSError(errno.EINVAL, "not a file or directory")
        return tree, inode
