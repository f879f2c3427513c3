"""Making two lazy trees comparable: each is given what only the other has brought in."""

import errno
from collections.abc import Generator
from contextlib import ExitStack

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history.lazy import require_alike
from fusefs.fs.lazy import storing
from fusefs.fs.posix import links, paths
from fusefs.fs.records.inode import ROOT, Inode
from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image import ImageTree, differing_inodes, frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import find
from fusefs.jobs import paced

Work = Generator[None, None, None]


def comparable(
    fs: FileSystem, stack: ExitStack, old: FileTree, new: FileTree
) -> Generator[None, None, tuple[FileTree, FileTree]]:
    """Two trees as they are now, for a diff. They last as long as the stack."""
    require_alike(fs, old, new)
    pair = [stack.enter_context(frozen(fs, tree)) for tree in (old, new)]
    bases = [stack.enter_context(frozen(fs, it)) for it in map(fs.host_base, (old, new)) if it]
    if bases and bases[0].record.root != bases[1].record.root:
        if not fs.writable:
            raise refuse(errno.EROFS, "lazy trees are compared in their mount: mount the image")
        drafts = [stack.enter_context(Draft(fs, tree)).files for tree in (old, new)]
        for draft, (own, other) in zip(drafts, (bases, bases[::-1]), strict=True):
            yield from paced(_align(draft, own, other))
        pair = [stack.enter_context(frozen(fs, draft)) for draft in drafts]
    return pair[0], pair[1]


def _align(draft: FileTree, own: FileTree, other: FileTree) -> Work:
    """`own` is the base of the draft's tree."""
    for number, differences in differing_inodes(own.stored, other.stored):
        if source := other.find(number):
            inode = draft.find(number)
            if inode and inode.is_hollow and not source.is_hollow and not source.is_directory:
                yield from _take_data(draft, inode, other, source, own.inode(number))
            for directory, name in links.names_of(other, source) if number != ROOT else ():
                above = [*paths.ancestry(other, other.inode(directory))]
                for folder in reversed(above):
                    yield from _graft(draft, own, other, folder.parent, folder.name, folder)
                yield from _graft(draft, own, other, directory, name, source)
        yield from (None for _ in differences)


def _graft(
    draft: FileTree, own: FileTree, other: FileTree, directory: int, name: bytes, source: Inode
) -> Work:
    """As bringing it in would have, had the draft's tree touched it."""
    directory = _number_in(own, other, directory)
    folder, origin = draft.find(directory), own.find(directory)
    if not (folder and folder.nlink) or storing.has_name(draft, folder, name):
        return
    inode = draft.find(source.number)
    if (origin and storing.has_name(own, origin, name)) or (not inode and own.find(source.number)):
        return
    is_new = inode is None
    if inode is None:
        inode = Inode(source.number, source.mode, source.uid, source.gid, source.ctime_ns)
        inode.atime_ns, inode.mtime_ns, inode.rdev = source.atime_ns, source.mtime_ns, source.rdev
        if not source.is_directory:
            inode.size, inode.inline = source.size, source.inline
    elif inode.is_directory:
        return
    storing.add([draft], directory, name, [inode], ImageTree(other).xattrs(source))
    if is_new and source.mapped_bytes and not source.is_hollow:
        yield from _take_data(draft, inode, other, source, source)


def _number_in(own: FileTree, other: FileTree, directory: int) -> int:
    """Two mounts, or two branches, may each have brought in a folder under its own number."""
    twin = None if own.find(directory) else find(ImageTree(own), paths.path_of(other, directory))
    return twin.number if twin and twin.is_directory else directory


def _take_data(
    draft: FileTree, inode: Inode, other: FileTree, source: Inode, origin: Inode
) -> Work:
    storing.drop_data([draft], inode.number)
    if inode.cut is not None:
        draft.batch.write()
    if inode.mtime_ns == origin.mtime_ns:
        draft.charge(0, inode)
        inode.mtime_ns = source.mtime_ns
    yield from (None for _ in ImageWriter(draft).share(ImageTree(other), source, inode))
