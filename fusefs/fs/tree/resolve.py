"""From a path to its node."""

import errno
import stat
from typing import Generic

from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.protocol import N, Tree

MAX_SYMLINKS = 40


def resolve(tree: Tree[N], path: bytes, *, follow: bool = True) -> N:
    """As the kernel does. The top is the root for absolute symlinks and "..", so none leaves it."""
    nodes = [tree.top()]
    names = path.split(b"/")[::-1]
    symlinks = 0
    while names:
        name = names.pop()
        if not nodes[-1].is_directory:
            raise refuse(errno.ENOTDIR)
        if name == b"..":
            del nodes[max(1, len(nodes) - 1) :]
        elif name not in (b"", b"."):
            child = tree.lookup(nodes[-1], name)
            if child is None:
                raise refuse(errno.ENOENT)
            if not stat.S_ISLNK(child.mode) or not (names or follow):
                nodes.append(child)
                continue
            symlinks += 1
            if symlinks > MAX_SYMLINKS:
                raise refuse(errno.ELOOP)
            target = tree.target(child)
            names += target.split(b"/")[::-1]
            if target.startswith(b"/"):
                del nodes[1:]
    return nodes[-1]


def find(tree: Tree[N], path: bytes) -> N | None:
    """What has exactly this path from the top. No symlink is followed."""
    return Finder(tree).find(path)


class Finder(Generic[N]):
    """`find` for many paths, while no folder goes. Each costs its distance from the one before."""

    def __init__(self, tree: Tree[N], top: N | None = None) -> None:
        self._tree = tree
        self._prefix = bytearray()
        self._folders = [top or tree.top()]  # Those down to the prefix.

    def find(self, path: bytes) -> N | None:
        prefix, folders = self._prefix, self._folders
        while not path.startswith(prefix):
            del prefix[prefix.rfind(b"/", 0, -1) + 1 :]
            folders.pop()
        node = folders[-1]
        for name in path[len(prefix) :].split(b"/"):
            if name in (b"", b"."):
                continue
            child = self._tree.lookup(node, name) if node.is_directory else None
            if child is None:
                return None
            node = child
            if node.is_directory:
                folders.append(node)
                prefix += name + b"/"
        return node
