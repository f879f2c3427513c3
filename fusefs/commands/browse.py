"""Looking inside an image. A path starts at the main tree's root, or at the mount point."""

import errno
import json
import os
import posixpath
import stat
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Output, Steps

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.records.inode import Inode

_READ_BYTES = 512 << 10


class EntryFacts(TypedDict):
    name: str
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    mtime_ns: int
    target: str | None


def find_tree(context: Context, path: bytes, from_mount_point: bool) -> "tuple[FileTree, bytes]":
    from fusefs.fs.history.locate import split_tree

    with naming(os.fsdecode(path)):
        return split_tree(context.fs, context.root(from_mount_point), path)


def find_inode(
    context: Context, path: bytes, from_mount_point: bool, *, follow: bool = True
) -> "tuple[FileTree, Inode]":
    from fusefs.fs.tree.image import ImageTree
    from fusefs.fs.tree.resolve import resolve

    tree, inner = find_tree(context, path, from_mount_point)
    with naming(os.fsdecode(path)):
        return tree, resolve(ImageTree(tree), inner, follow=follow)


@command(Access.READ)
def list_folder(context: Context, path: bytes, from_mount_point: bool) -> Steps[None]:
    """Each Output is a JSON list of EntryFacts, in order of name. A file lists as itself."""
    from fusefs.fs.posix import namespace

    tree, inode = find_inode(context, path, from_mount_point, follow=False)
    with naming(os.fsdecode(path)), context.fs.using(tree):
        if not inode.is_directory:
            yield Output(json.dumps([_describe(posixpath.basename(path), inode)]).encode())
            return
        number, after = inode.number, b""
        while found := namespace.entries(tree, _still_there(tree, number), after):
            after = found[-1][0]
            described = [
                _describe(name, namespace.require(tree, tree.inode(number), name))
                for name, _ in found
            ]
            yield Output(json.dumps(described).encode())


@command(Access.READ)
def read_file(context: Context, path: bytes, from_mount_point: bool) -> Steps[None]:
    from fusefs.fs.posix import content

    yield Mappings()
    tree, inode = find_inode(context, path, from_mount_point)
    with naming(os.fsdecode(path)), context.fs.using(tree):
        if inode.is_directory:
            raise OSError(errno.EISDIR, "it is a folder: list it with `fusefs ls`")
        if not stat.S_ISREG(inode.mode):
            raise OSError(errno.EINVAL, "it is not a regular file, so it holds no data")
        number, offset = inode.number, 0
        while data := content.read(tree, _still_there(tree, number), offset, _READ_BYTES):
            offset += len(data)
            yield Output(bytes(data))


def _still_there(tree: "FileTree", number: int) -> "Inode":
    if inode := tree.find(number):
        return inode
    raise OSError(errno.ESTALE, "it was deleted meanwhile, so the output is not whole")


def _describe(name: bytes, inode: "Inode") -> EntryFacts:
    return {
        "name": os.fsdecode(name),
        "mode": inode.mode,
        "links": inode.nlink,
        "uid": inode.uid,
        "gid": inode.gid,
        "size": inode.size,
        "mtime_ns": inode.mtime_ns,
        "target": os.fsdecode(inode.inline) if stat.S_ISLNK(inode.mode) else None,
    }
