"""rename(2), with NOREPLACE, EXCHANGE and WHITEOUT."""

import errno
import stat

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import links, namespace, paths
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import MAX_LINKS, refuse
from fusefs.storage import Reserve

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4


def rename(
    tree: FileTree,
    directory: Inode,
    name: bytes,
    new_directory: Inode,
    new_name: bytes,
    flags: int = 0,
    owner: tuple[int, int] = (0, 0),
) -> list[Inode]:
    """Return the inodes that moved. `owner` is the uid and gid of a whiteout."""
    if flags not in (0, NOREPLACE, EXCHANGE, WHITEOUT, WHITEOUT | NOREPLACE):
        raise refuse(errno.EINVAL)
    inode = namespace.require(tree, directory, name)
    other = namespace.lookup(tree, new_directory, new_name)
    namespace.check_new_name(new_directory, new_name)
    if flags & NOREPLACE and other:
        raise refuse(errno.EEXIST)
    if flags == EXCHANGE and not other:
        raise refuse(errno.ENOENT)
    if other and other.number == inode.number:
        return []
    _check_move(tree, inode, directory, new_directory)
    if other and flags == EXCHANGE:
        _check_move(tree, other, new_directory, directory)
    elif other and inode.is_directory:
        namespace.check_empty(other)
    elif other and other.is_directory:
        raise refuse(errno.EISDIR)

    for moved in (inode, other) if other else (inode,):
        links.probe_name(tree, moved, directory, name)
        links.probe_name(tree, moved, new_directory, new_name)
    cost_bytes = links.entry_cost(directory) + links.entry_cost(new_directory)
    cost_bytes += links.name_cost(inode) + (links.removal_cost(tree, other) if other else 0)
    changed = (directory, new_directory, inode, *([other] if other else []))
    whiteout = None
    if flags & WHITEOUT:
        whiteout, acls, more_bytes = namespace.draft_inode(
            tree, directory, stat.S_IFCHR, *owner, b"", 0
        )
        cost_bytes += more_bytes
    tree.charge(cost_bytes, *changed, reserve=Reserve.ALL if whiteout else Reserve.SOME)

    time_ns = now_ns()
    links.detach(directory, name, inode, time_ns)
    if other:
        links.detach(new_directory, new_name, other, time_ns)
        if flags == EXCHANGE:
            links.attach(directory, name, other, time_ns)
        links.delete_if_unlinked(tree, other)
    links.attach(new_directory, new_name, inode, time_ns)
    if whiteout:
        namespace.add_inode(tree, whiteout, acls)
        links.attach(directory, name, whiteout, time_ns)
    return [inode, other] if other and flags == EXCHANGE else [inode]


def _check_move(tree: FileTree, inode: Inode, source: Inode, destination: Inode) -> None:
    if not inode.is_directory or source.number == destination.number:
        return
    if destination.nlink >= MAX_LINKS:
        raise refuse(errno.EMLINK)
    if paths.is_within(tree, destination, inode):
        raise refuse(errno.EINVAL, "a directory cannot move into itself")
