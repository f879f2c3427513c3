"""Seeded operations. Most make sense for the volume as it is, and some are meant to be refused."""

import stat
from typing import NamedTuple

from fusefs.fs.history import snapshots
from fusefs.fs.posix import holes, namespace, rename
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT
from tests.model.driver import Data

_NAMES = [b"a", b"b", b"c", b"d", b"e", b"f", b"\xff\n ", "é".encode(), b"n" * 255]
_EDGES = [0, 1, 1023, 1024, 2047, 2048, 2049, 4096, 65535, 65536, 65537, 131072]

FILE_WEIGHTS = {
    "create": 10,
    "mkdir": 4,
    "special": 2,
    "link": 3,
    "unlink": 7,
    "rmdir": 2,
    "rename": 8,
    "write": 24,
    "read": 4,
    "truncate": 6,
    "fallocate": 6,
    "copy_range": 8,
    "whiteout": 0.7,
    "hold_unnamed": 0.7,
    "publish": 1.5,
    "chmod": 1,
    "set_xattr": 4,
    "remove_xattr": 2,
    "hold": 2,
    "use_held": 3,
    "release": 1,
}
TREE_WEIGHTS = {"clone": 2, "fork": 2, "delete_tree": 1, "restore": 0.7, "transaction": 1.5}
UPKEEP_WEIGHTS = {
    "sync": 6,
    "checkpoint": 2,
    "flush": 4,
    "maintain": 3,
    "compact": 0.5,
    "compact_a_little": 1,
    "resize": 0.5,
    "reopen": 1,
}


class Scale(NamedTuple):
    write_bytes: int
    file_bytes: int
    files: int
    trees: int


class Generator:
    def __init__(self, rng, driver, scale, weights=None):
        self._rng = rng
        self._driver = driver
        self._scale = scale
        self._weights = FILE_WEIGHTS | TREE_WEIGHTS | UPKEEP_WEIGHTS | (weights or {})

    def operation(self):
        rng = self._rng
        (name,) = rng.choices(list(self._weights), list(self._weights.values()))
        tree = rng.choice([b"", b"", *self._trees(Kind.BRANCH)])
        is_crowded = self._driver.tree(tree).files > self._scale.files
        if is_crowded and name in ("create", "mkdir", "special", "clone", "publish", "whiteout"):
            name = rng.choice(("unlink", "unlink", "rmdir"))
        if name in ("fork", "restore") and len(self._trees(*Kind)) >= self._scale.trees:
            name = "delete_tree"
        return getattr(self, "_" + name, lambda _: (name,))(tree)

    def _create(self, tree):
        return "create", tree, self._new_path(tree)

    def _mkdir(self, tree):
        return "make", tree, self._new_path(tree), stat.S_IFDIR | 0o700

    def _special(self, tree):
        if self._rng.random() < 0.3:
            return "make", tree, self._new_path(tree), stat.S_IFIFO | 0o600
        target = b"/".join(self._rng.choices(_NAMES, k=self._rng.choice((1, 1, 2, 12))))
        return "make", tree, self._new_path(tree), stat.S_IFLNK | 0o777, target

    def _link(self, tree):
        return "link", tree, self._path(tree), self._new_path(tree)

    def _unlink(self, tree):
        return "unlink", tree, self._path(tree)

    def _rmdir(self, tree):
        return "rmdir", tree, self._path(tree, stat.S_IFDIR)

    def _rename(self, tree):
        rng = self._rng
        source = self._path(tree, rng.choice((stat.S_IFREG, stat.S_IFDIR)))
        target = rng.choice((self._new_path, self._path))(tree)
        flags = rng.choice((0, 0, 0, rename.NOREPLACE, rename.EXCHANGE))
        return "rename", tree, source, target, flags

    def _write(self, tree):
        path = self._path(tree)
        return "write", tree, path, self._offset(tree, path), self._data(self._scale.write_bytes)

    def _read(self, tree):
        path = self._path(tree)
        return "read", tree, path, self._offset(tree, path), self._size(self._scale.file_bytes)

    def _truncate(self, tree):
        path = self._path(tree)
        return "truncate", tree, path, self._offset(tree, path)

    def _fallocate(self, tree):
        path, keep = self._path(tree), holes.KEEP_SIZE
        mode = self._rng.choice(
            (0, keep, holes.ZERO_RANGE, holes.ZERO_RANGE | keep, *[holes.PUNCH_HOLE | keep] * 3)
        )
        length = self._size(self._scale.write_bytes)
        return "fallocate", tree, path, mode, self._offset(tree, path), length

    def _copy_range(self, tree):
        rng = self._rng
        source_tree = rng.choice([tree, tree, *self._trees(*Kind)])
        source = self._path(source_tree)
        path = source if rng.random() < 0.2 else self._path(tree)
        length = rng.choice((self._size(self._scale.write_bytes), self._scale.write_bytes))
        original = source_tree, source, self._offset(source_tree, source)
        return "copy_range", *original, tree, path, self._offset(tree, path), length

    def _whiteout(self, tree):
        target = self._rng.choice((self._new_path, self._path))(tree)
        return "whiteout", tree, self._path(tree), target

    def _hold_unnamed(self, tree):
        return "hold_unnamed", tree, self._rng.randrange(3)

    def _publish(self, tree):
        # Only the link can be seen, so a crash leaves all of it or none.
        return "publish", tree, self._new_path(tree), self._data(self._scale.write_bytes)

    def _chmod(self, tree):
        return "chmod", tree, self._path(tree), 0o700 | self._rng.randrange(0o100)

    def _set_xattr(self, tree):
        # ext4 keeps all of a file's xattrs in one block.
        return "set_xattr", tree, self._path(tree), self._xattr_name(), self._data(900)

    def _remove_xattr(self, tree):
        return "remove_xattr", tree, self._path(tree), self._xattr_name()

    def _hold(self, tree):
        return "hold", tree, self._path(tree), self._rng.randrange(3)

    def _use_held(self, _):
        return "use_held", self._rng.randrange(3), self._size(100_000), self._data(20_000)

    def _release(self, _):
        return "release", self._rng.randrange(3)

    def _clone(self, tree):
        source_tree = self._rng.choice([tree, *self._trees(*Kind)])
        source = self._path(source_tree, self._rng.choice((stat.S_IFREG, stat.S_IFDIR)))
        return "clone", source_tree, source, tree, self._new_path(tree)

    def _fork(self, _):
        name = self._rng.choice((b"@", b"@", b"")) + self._rng.choice(_NAMES[:4])
        return "fork", self._rng.choice([b"", *self._trees(*Kind)]), name

    def _delete_tree(self, _):
        return "delete_tree", self._other_tree()

    def _restore(self, _):
        return "restore", self._other_tree()

    def _transaction(self, _):
        operations = (self.operation() for _ in range(self._rng.randint(1, 8)))
        inside = [operation for operation in operations if operation[0] != "reopen"]
        return "transaction", inside, self._rng.random() < 0.6

    def _maintain(self, _):
        return "maintain", self._rng.choice((1, 2, 1000))

    def _compact_a_little(self, _):
        return "compact_a_little", self._rng.randint(1, 6)

    def _resize(self, _):
        return "resize", self._rng.choice((None, 256 << 20, 1 << 30))

    def _trees(self, *kinds):
        volume = self._driver.volume
        return [
            b"@" * (kind is Kind.SNAPSHOT) + record.name
            for kind in kinds
            if kind is not Kind.BASE  # No operation can name one.
            for record in snapshots.records(volume, kind)
        ]

    def _other_tree(self):
        return self._rng.choice(self._trees(Kind.SNAPSHOT, Kind.BRANCH) or [b"@none"])

    def _xattr_name(self):
        return self._rng.choice((b"user.a", b"user.a.b", b"user.\xff"))

    def _size(self, limit):
        rng = self._rng
        sizes = (rng.choice(_EDGES), rng.randrange(100), rng.randrange(5000), rng.randrange(limit))
        return min(limit, rng.choice(sizes))

    def _data(self, limit):
        rng = self._rng
        kind = rng.choice(("noise", "noise", "noise", "text", "text", "zeros"))
        return Data(kind, self._size(limit), rng.randrange(4))

    def _offset(self, tree, path):
        rng, limit = self._rng, self._scale.file_bytes
        try:
            size = min(limit, self._driver.inode(tree, path)[1].size)
        except OSError:
            size = 0
        return rng.choice((0, size, rng.randint(0, size), self._size(limit)))

    def _walk(self, tree):
        """The paths on a random way down from the root, with their file types."""
        tree = self._driver.tree(tree)
        inode, names, found = tree.inode(ROOT), [], []
        while inode.is_directory and inode.size and len(names) < 8:
            name, number = self._rng.choice(namespace.entries(tree, inode))
            inode, names = tree.inode(number), [*names, name]
            found.append((b"/".join(names), stat.S_IFMT(inode.mode)))
        return found

    def _path(self, tree, file_type=stat.S_IFREG):
        """Usually one of that type."""
        rng = self._rng
        for _ in range(5):
            takes_any = rng.random() < 0.1
            if paths := [path for path, kind in self._walk(tree) if takes_any or kind == file_type]:
                return rng.choice(paths)
        return rng.choice(_NAMES)

    def _new_path(self, tree):
        rng = self._rng
        name = rng.choice(_NAMES) if rng.random() < 0.99 else b"n" * 256
        return name if rng.random() < 0.3 else self._path(tree, stat.S_IFDIR) + b"/" + name
