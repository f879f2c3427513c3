"""Copying within an image, with the data shared."""

import errno
import posixpath

from fusefs.commands.browse import find_inode, find_tree
from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Steps


@command(Access.WRITE)
def clone(
    context: Context, source: bytes, destination: bytes, uid: int, gid: int, from_mount_point: bool
) -> Steps[None]:
    """Both paths start at the main tree's root, or at the mount point."""
    from fusefs.fs.history.clone import clone as clone_inode

    yield Mappings()
    original = find_inode(context, source, from_mount_point)
    folder, name = posixpath.split(destination.rstrip(b"/"))
    is_top = not find_tree(context, destination, from_mount_point)[1].strip(b"/")
    place = None if is_top else find_inode(context, folder, from_mount_point)
    if place is None or name in (b".", b".."):
        raise OSError(errno.EEXIST, "it exists: give the name of the copy", destination)
    yield from clone_inode(context.fs, *original, *place, name, uid, gid, context.mount)
