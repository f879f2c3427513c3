"""The same operations on folders of the host, which is the model. Each tree is one folder."""

import ctypes
import errno
import os
import shutil
import stat
import subprocess
import tempfile
import time
from contextlib import contextmanager
from itertools import chain, count

from fusefs.fs.posix.holes import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from tests.model.driver import attempt, kind_and_name
from tests.model.state import Seen, digest_of

_AT_FDCWD = -100
_RENAME_WHITEOUT = 4
_LIBC = ctypes.CDLL(None, use_errno=True)


def _copy(source, destination):
    subprocess.run(["cp", "-a", "--", source, destination], check=True)


def _error(code):
    return OSError(code, os.strerror(code))


class Host:
    def __init__(self, folder):
        self._top = os.fsencode(folder) + b"/trees"
        self._held = {}
        self._depth = 0
        os.makedirs(self._root(b""))
        os.chmod(self._root(b""), 0o755)

    def state(self):
        names = (name[1:] for name in os.listdir(self._top))
        return {kind_and_name(tree): self.tree_state(tree) for tree in names}

    def tree_state(self, tree):
        state, stack = {}, [b"."]
        while stack:
            path = stack.pop()
            state[path] = _seen(self._path(tree, path))
            if stat.S_ISDIR(state[path].mode):
                prefix = b"" if path == b"." else path + b"/"
                stack += [prefix + name for name in os.listdir(self._path(tree, path))]
        return state

    def make(self, tree, path, mode, target=b""):
        path = self._path(tree, path)
        if target:
            os.symlink(target, path)
        elif stat.S_ISDIR(mode):
            os.mkdir(path, mode & 0o777)
        else:
            os.mknod(path, mode)

    def create(self, tree, path):
        self.make(tree, path, stat.S_IFREG | 0o600)

    def link(self, tree, source, path):
        os.link(self._path(tree, source), self._path(tree, path), follow_symlinks=False)

    def unlink(self, tree, path):
        os.unlink(self._path(tree, path))

    def rmdir(self, tree, path):
        os.rmdir(self._path(tree, path))

    def rename(self, tree, source, path, flags=0):
        source, path = self._path(tree, source), self._path(tree, path)
        if _LIBC.renameat2(_AT_FDCWD, source, _AT_FDCWD, path, flags):
            code = ctypes.get_errno()
            # A file moved onto a directory above it has two faults, and POSIX allows either errno.
            is_file = code == errno.ENOTEMPTY and not stat.S_ISDIR(os.lstat(source).st_mode)
            raise _error(errno.EISDIR if is_file else code)

    def write(self, tree, path, offset, data):
        with self._open(tree, path) as descriptor:
            os.pwrite(descriptor, bytes(data), offset)

    def read(self, tree, path, offset, size):
        with self._open(tree, path) as descriptor:
            return digest_of(os.pread(descriptor, size, offset))

    def truncate(self, tree, path, size):
        os.truncate(self._path(tree, path), size)

    def fallocate(self, tree, path, mode, offset, length):
        """By plain writes, since not every host can punch or zero."""
        with self._open(tree, path) as descriptor:
            if not length:
                raise _error(errno.EINVAL)
            size, end = os.fstat(descriptor).st_size, offset + length
            if mode & (PUNCH_HOLE | ZERO_RANGE):
                os.pwrite(descriptor, bytes(max(0, min(end, size) - offset)), offset)
            if not mode & KEEP_SIZE:
                os.ftruncate(descriptor, max(size, end))

    def copy_range(self, source_tree, source, source_offset, tree, path, offset, length):
        with self._open(source_tree, source) as reader, self._open(tree, path) as writer:
            data = os.pread(reader, length, source_offset)
            if os.path.sameopenfile(reader, writer) and abs(offset - source_offset) < len(data):
                raise _error(errno.EINVAL)
            return os.pwrite(writer, data, offset)

    def whiteout(self, tree, source, path):
        self.rename(tree, source, path, _RENAME_WHITEOUT)

    def hold_unnamed(self, tree, handle):
        self.release(handle)
        self._held[handle], path = tempfile.mkstemp(dir=self._root(tree))
        os.unlink(path)

    def publish(self, tree, path, data):
        self.create(tree, path)
        self.write(tree, path, 0, data)

    def chmod(self, tree, path, mode):
        os.chmod(self._path(tree, path), mode)

    def set_xattr(self, tree, path, name, value):
        os.setxattr(self._file_or_folder(tree, path), name, bytes(value))

    def remove_xattr(self, tree, path, name):
        os.removexattr(self._file_or_folder(tree, path), name)

    def hold(self, tree, path, handle):
        self.release(handle)
        self._held[handle] = os.open(self._file_or_folder(tree, path), os.O_RDWR)

    def use_held(self, handle, offset, data):
        if handle not in self._held:
            return None
        os.pwrite(self._held[handle], bytes(data), offset)
        status = os.fstat(self._held[handle])
        return status.st_nlink, digest_of(os.pread(self._held[handle], status.st_size, 0))

    def release(self, handle):
        if handle in self._held:
            os.close(self._held.pop(handle))

    def release_all(self):
        for handle in list(self._held):
            self.release(handle)

    def clone(self, source_tree, source, tree, path):
        source, path = self._path(source_tree, source), self._path(tree, path)
        is_directory = stat.S_ISDIR(os.lstat(source).st_mode)
        os.mkdir(path)
        os.rmdir(path)
        if is_directory and os.path.realpath(path).startswith(os.path.realpath(source) + b"/"):
            raise _error(errno.EINVAL)
        _copy(source, path)

    def fork(self, source, tree):
        os.stat(self._root(source))
        if os.path.exists(self._root(tree)):
            raise _error(errno.EEXIST)
        _copy(self._root(source), self._root(tree))

    def delete_tree(self, tree):
        shutil.rmtree(self._root(tree))
        self.release_all()

    def restore(self, tree):
        os.stat(self._root(tree))
        verb = "rollback" if tree.startswith(b"@") else "promote"
        stem = time.strftime(f"@before-{verb}-%Y%m%d-%H%M%S").encode()
        names = chain([stem], (b"%s-%d" % (stem, number) for number in count(2)))
        kept_as = next(name for name in names if not os.path.exists(self._root(name)))
        os.rename(self._root(b""), self._root(kept_as))
        (_copy if verb == "rollback" else os.rename)(self._root(tree), self._root(b""))
        self.release_all()
        return kept_as[1:]

    def transaction(self, operations, commit=True):
        backup = b"%s-%d" % (self._top, self._depth)
        if not commit:
            _copy(self._top, backup)
        self._depth += 1
        results = [attempt(self, operation) for operation in operations]
        self._depth -= 1
        if not commit:
            shutil.rmtree(self._top)
            os.rename(backup, self._top)
            self.release_all()
        return results

    def change_nothing(self, *_):
        """These only move or commit what is there."""

    sync = checkpoint = flush = maintain = compact = compact_a_little = resize = change_nothing
    reopen = release_all

    def _root(self, tree):
        return self._top + b"/-" + tree

    def _path(self, tree, path):
        return self._root(tree) + b"/" + path

    def _file_or_folder(self, tree, path):
        if stat.S_IFMT(os.stat(self._path(tree, path)).st_mode) in (stat.S_IFIFO, stat.S_IFCHR):
            raise _error(errno.EINVAL)
        return self._path(tree, path)

    @contextmanager
    def _open(self, tree, path):
        descriptor = os.open(self._file_or_folder(tree, path), os.O_RDWR)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


def _seen(path):
    status, data = os.lstat(path), b""
    if stat.S_ISLNK(status.st_mode):
        data = os.readlink(path)
    elif stat.S_ISREG(status.st_mode):
        with open(path, "rb") as file:
            data = file.read()
    names = sorted(map(os.fsencode, os.listxattr(path, follow_symlinks=False)))
    values = tuple((name, os.getxattr(path, name)) for name in names if name.startswith(b"user."))
    return Seen(status.st_mode, len(data), digest_of(data), values, status.st_nlink, status.st_ino)
