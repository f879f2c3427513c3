"""Copying within an image, with the data shared."""

import errno
import posixpath

from fusefs.commands.browse import find_inode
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
    folder, name = posixpath.split(destination.rstrip(b"/"))
    if name in (b"", b".", b".."):
        raise OSError(errno.EEXIST, "it exists: give the name of the copy", destination)
    original, place = (find_inode(context, path, from_mount_point) for path in (source, folder))
    yield from clone_inode(context.fs, *original, *place, name, uid, gid, context.mount)
