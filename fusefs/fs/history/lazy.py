"""Making lazy trees, turning them into plain snapshots and back, and refusing them as wholes."""

import errno
import os
import stat
import time
from collections.abc import Generator

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.lazy import hosts, storing
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import attributes, namespace
from fusefs.fs.records.catalog import Kind, TreeRecord, host_base_name
from fusefs.fs.records.inode import HOLLOW, ROOT, Inode
from fusefs.fs.records.limits import is_valid_name, refuse
from fusefs.fs.tree import sharing
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.host.live_folder import LiveFolder, join
from fusefs.jobs import Steps, paced
from fusefs.quoting import printable
from fusefs.storage import Feature, Reserve


def require_whole(fs: FileSystem, tree: FileTree) -> FileTree:
    """Refuse a tree of which the image holds only a part, where that would pass for the whole."""
    if fs.store.header.features & Feature.LAZY_TREES and tree.inode(ROOT).is_hollow:
        subject = f"{tree.kind.name.lower()} '{printable(tree.name)}'"
        problem = f"{subject} depends on a folder of the host, and the image holds only its changes"
        raise refuse(errno.ENOTSUP, f"{problem}: use it through its trial")
    return tree


def require_alike(fs: FileSystem, one: FileTree, other: FileTree) -> None:
    """Both are whole, or both rest on the same folder."""
    bases = [fs.batch.catalog.host_base(tree.record.tree_id) for tree in (one, other)]
    if len({base and base.uuid for base in bases}) > 1:
        problem = "only one of the two trees depends on that folder of the host"
        raise refuse(errno.ENOTSUP, f"{problem}: choose two of the same trial")


def overlay_of(fs: FileSystem, tree: FileTree, folder: bytes, hidden: list[bytes]) -> Overlay:
    """The user gives the folder here, and it must be the tree's own."""
    overlay = fs.overlay(tree)
    if overlay is None or overlay.base.record.uuid != hosts.key_of(folder):
        raise OSError(errno.EINVAL, "the tree does not depend on this folder", folder)
    fs.hosts.give(folder, hidden)
    return overlay


def start(
    fs: FileSystem, name: bytes, host: LiveFolder, copy: FileTree | None, at: bytes
) -> Steps[FileTree]:
    """A branch that shows the host's folder, but for a `copy` of the folder `at` in it."""
    with Draft(fs, copy) as draft:
        if at or not copy:
            yield from paced(_put_below_host(draft.files, host, _names_in(at)))
        return thaw(fs, name, host.top, draft.files, draft.files)


def thaw(fs: FileSystem, name: bytes, folder: bytes, base: FileTree, tree: FileTree) -> FileTree:
    """A lazy branch from a pair that `freeze` gave, or from drafts of those."""
    catalog = fs.batch.catalog
    snapshots.check_free(fs, Kind.BRANCH, name)
    sharing.prepare(fs, Reserve.ALL, [tree], 4 * LEAF_BYTES)
    if not fs.store.header.features & Feature.LAZY_TREES:
        fs.store.upgrade(only=Feature.LAZY_TREES)
    with fs.store.transaction() as transaction:
        own = sharing.share(fs, transaction, tree.record, Kind.BRANCH, name)
        state, key = base.record, hosts.key_of(folder)
        record = TreeRecord(
            Kind.BASE,
            host_base_name(own.tree_id),
            state.root,
            catalog.take_number(),
            state.files,
            time.time_ns(),
            key,
        )
        catalog.update(transaction, {record.key: record})
        catalog.update_settings(transaction, hosts.setting_of(folder))
    return snapshots.open_tree(fs, Kind.BRANCH, name)


def store_folder(overlay: Overlay, path: bytes) -> None:
    folder = overlay.inode(ROOT)
    for name in _names_in(path):
        found = overlay.take(folder, name)
        if not (found and found.is_directory):
            raise OSError(errno.ENOTDIR, "it is no folder", os.path.join(overlay.host.top, path))
        folder = found


def freeze(fs: FileSystem, tree: FileTree, base_as: bytes, tree_as: bytes) -> None:
    """Plain snapshots of what is stored, taken at one instant. The caller commits."""
    base = fs.host_base(tree)
    if base is None:
        raise OSError(errno.EINVAL, "the tree depends on no folder of the host", tree.name)
    wanted = {name: source for name, source in ((tree_as, tree), (base_as, base)) if name}
    for name in wanted:
        snapshots.check_free(fs, Kind.SNAPSHOT, name)
    sharing.prepare(fs, Reserve.SOME, [tree], 2 * LEAF_BYTES)
    with fs.store.transaction() as transaction:
        for name, source in wanted.items():
            sharing.share(fs, transaction, source.record, Kind.SNAPSHOT, name, is_plain=True)


def _names_in(path: bytes) -> list[bytes]:
    names = path.split(b"/") if path else []
    if not all(map(is_valid_name, names)) or (names and names[0] in namespace.RESERVED_NAMES):
        raise OSError(errno.EINVAL, "it is not a plain relative path", path)
    return names


def _put_below_host(
    tree: FileTree, host: LiveFolder, names: list[bytes]
) -> Generator[None, None, None]:
    """Make the top the host's, and move what it was to a path in it."""
    view, top = ImageWriter(tree), tree.inode(ROOT)
    copy = Inode(tree.batch.catalog.take_number(), top.mode, top.uid, top.gid, top.ctime_ns)
    copy.atime_ns, copy.mtime_ns, values = top.atime_ns, top.mtime_ns, view.xattrs(top)
    moved = [(name, namespace.require(tree, top, name).number) for name in view.names(top)]
    for name, number in moved:
        view.relink(ROOT, name, number, is_attached=False)
        yield
    for key in values:
        attributes.remove_xattr(tree, top, key)
    folder, path = top, b""
    for name in [b"", *names[:-1]]:
        path = join(path, name)
        status = host.status(path)
        if not (status and stat.S_ISDIR(status.st_mode)):
            raise OSError(errno.ENOTDIR, "it is no folder", os.path.join(host.top, path))
        inode = storing.hollow_inode(tree.batch.catalog.take_number(), path, status, b"")
        if name:
            storing.add([tree], folder.number, name, [inode], host.xattrs(path))
            folder = inode
            continue
        for item in host.xattrs(path).items():
            attributes.set_xattr(tree, top, *item)
        tree.charge(0, top)
        top.mode, top.uid, top.gid, top.rdev = inode.mode, inode.uid, inode.gid, HOLLOW
        top.atime_ns, top.mtime_ns, top.ctime_ns = inode.atime_ns, inode.mtime_ns, inode.ctime_ns
    if names:
        storing.add([tree], folder.number, names[-1], [copy], values)
    for name, number in moved:
        view.relink(copy.number, name, number, is_attached=True)
        yield
