"""Copying a file or a directory so that the copy shares its data."""

import errno

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.posix import namespace, paths
from fusefs.fs.records.inode import Inode
from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.copy import Copier, in_steps
from fusefs.fs.tree.draft import Draft, edit
from fusefs.fs.tree.entry import NO_ID, Entry
from fusefs.fs.tree.image import ImageTree, frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.users import NOBODY, Users
from fusefs.jobs import Steps

_SET_ID_BITS = 0o6000
_USER_XATTRS = (b"user.", b"system.")


def clone(
    fs: FileSystem,
    source_tree: FileTree,
    source: Inode,
    tree: FileTree,
    directory: Inode,
    name: bytes,
    uid: int,
    gid: int,
    users: Users = NOBODY,
) -> Steps[None]:
    """As `cp -a` would for that user: only root keeps other users as owners.

    The source is copied as it is now, and the copy shows after the last step, whole.
    """
    namespace.check_free(tree, directory, name)
    if source_tree is tree and source.is_directory and paths.is_within(tree, directory, source):
        raise refuse(
            errno.EINVAL, "a directory cannot be cloned into itself: choose a place outside it"
        )

    def as_user(entry: Entry) -> Entry:
        xattrs = {key: it for key, it in entry.xattrs.items() if key.startswith(_USER_XATTRS)}
        if entry.uid == uid:
            return entry._replace(xattrs=xattrs)
        return entry._replace(xattrs=xattrs, mode=entry.mode & ~_SET_ID_BITS, uid=NO_ID, gid=NO_ID)

    def copy(draft: Draft) -> Steps[None]:
        trees = ImageTree(original), ImageWriter(draft.files, uid, gid)
        copier = Copier(*trees, as_user) if uid else Copier(*trees)
        place = draft.files.inode(directory.number), name
        yield from (None for _ in in_steps(copier.copy(original.inode(source.number), *place)))
        yield from draft.catch_up()
        namespace.check_free(tree, tree.inode(directory.number), name)  # So it replaces nothing.
        draft.publish(tree, users)

    with frozen(fs, source_tree) as original:
        yield from edit(fs, tree, copy)
