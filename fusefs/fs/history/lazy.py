"""Making lazy trees, and getting from one the ordinary pair of trees that diff and merge take."""

import errno
import os
import stat
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.lazy import hosts, storing
from fusefs.fs.lazy.overlay import Overlay
from fusefs.fs.posix import attributes, links, namespace, paths
from fusefs.fs.records.catalog import Kind, TreeRecord, host_base_name
from fusefs.fs.records.inode import HOLLOW, ROOT, Inode
from fusefs.fs.records.limits import is_valid_name, refuse
from fusefs.fs.tree import sharing
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image import ImageTree, Locator, differing_inodes, frozen
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import find
from fusefs.fs.tree.walk import Walk
from fusefs.host.live_folder import LiveFolder, join
from fusefs.jobs import Steps, paced
from fusefs.quoting import printable
from fusefs.storage import Feature, Reserve
from fusefs.storage.errors import ImageError, is_no_space

Work = Generator[None, None, None]

_READ_BYTES = 64 << 10
_HELD_BYTES = 16 << 20
_NAME_BYTES = 16 << 10


def require_whole(fs: FileSystem, tree: FileTree) -> FileTree:
    """Refuse a tree of which the image holds only a part, where that would pass for the whole."""
    if fs.store.header.features & Feature.LAZY_TREES and tree.inode(ROOT).is_hollow:
        subject = f"{tree.kind.name.lower()} '{printable(tree.name)}'"
        problem = f"{subject} rests on a folder of the host, and the image holds only its changes"
        raise refuse(errno.ENOTSUP, f"{problem}: use it through its trial")
    return tree


def require_alike(fs: FileSystem, one: FileTree, other: FileTree) -> None:
    """Both are whole, or both rest on the same folder."""
    bases = [fs.batch.catalog.host_base(tree.record.tree_id) for tree in (one, other)]
    if len({base and base.uuid for base in bases}) > 1:
        problem = "only one of the two trees rests on that folder of the host"
        raise refuse(errno.ENOTSUP, f"{problem}: choose two of the same trial")


def overlay_of(fs: FileSystem, tree: FileTree, folder: bytes, hidden: list[bytes]) -> Overlay:
    """The user gives the folder here, and it must be the tree's own."""
    overlay = fs.overlay(tree)
    if overlay is None or overlay.base.record.uuid != hosts.key_of(folder):
        raise OSError(errno.EINVAL, "the tree does not rest on this folder", folder)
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
        raise OSError(errno.EINVAL, "the tree rests on no folder of the host", tree.name)
    wanted = {name: source for name, source in ((tree_as, tree), (base_as, base)) if name}
    for name in wanted:
        snapshots.check_free(fs, Kind.SNAPSHOT, name)
    sharing.prepare(fs, Reserve.SOME, [tree], 2 * LEAF_BYTES)
    with fs.store.transaction() as transaction:
        for name, source in wanted.items():
            sharing.share(fs, transaction, source.record, Kind.SNAPSHOT, name, is_plain=True)


def complete(
    fs: FileSystem, overlay: Overlay, tops: Collection[bytes], *, deleted: bool
) -> Steps[list[bytes]]:
    """Bring in the data of what was changed or moved, and with `deleted` of what has gone.

    Returns the base's paths whose data the host no longer has, or does not give.
    """
    tree, base, lacking = overlay.tree, overlay.base, set[int]()
    for number in (yield from paced(_changed_hollows(fs, overlay, tops))):
        origin, inode = base.find(number), tree.find(number)
        is_shown = bool(inode and inode.nlink and inode.is_hollow)
        if origin and inode and origin.is_directory:
            if is_shown and (origin.parent, origin.name) != (inode.parent, inode.name):
                yield from paced(_bring_in_all(overlay, number, lacking), 8)
        elif origin and not origin.is_directory and (is_shown or deleted):
            seen = origin.size, origin.mtime_ns, origin.ctime_ns, origin.rdev
            yield from _fill(overlay, number, lacking)
            if (origin := base.find(number)) and (origin.size, origin.mtime_ns) != seen[:2]:
                # The host edited it after the tree renamed it, say. The base must not hide that.
                storing.drop_data([base], number)
                base.charge(0, origin)
                origin.size, origin.mtime_ns, origin.ctime_ns, origin.rdev = seen
                lacking.add(number)
    locator = Locator(base)
    return sorted(path for number in lacking for path in locator.paths(number))


def hold_moved(fs: FileSystem, overlay: Overlay) -> Steps[list[bytes]]:
    """Copy in what was only moved, as far as that is cheap, so that it outlives its original.

    Returns the host's paths of the rest.
    """
    small, large, left_bytes = [], [], _HELD_BYTES
    for number in (yield from paced(_changed_hollows(fs, overlay, [b""]))):
        origin, inode = overlay.base.find(number), overlay.tree.find(number)
        if not (origin and inode and inode.nlink and inode.is_hollow):
            continue
        if (origin.parent, origin.name) != (inode.parent, inode.name):
            path = overlay.path_of(origin)
            size_bytes = yield from paced(_weigh(overlay.host, path, left_bytes))
            if size_bytes > left_bytes:
                large.append(path)
            else:
                small.append(path)
                left_bytes -= size_bytes
    if small:
        yield from complete(fs, overlay, small, deleted=False)
    return sorted(large)


def _weigh(host: LiveFolder, top: bytes, most_bytes: int) -> Generator[None, None, int]:
    """It stops once it is past the most. Each name counts for the time that it takes."""
    waiting, size_bytes = [top], 0
    while waiting and size_bytes + _NAME_BYTES * len(waiting) <= most_bytes:
        size_bytes += _NAME_BYTES
        with suppress(OSError):
            status = host.status(path := waiting.pop())
            if status and stat.S_ISDIR(status.st_mode):
                waiting += (join(path, name) for name in host.names(path))
            elif status:
                size_bytes += status.st_size
        yield
    return size_bytes + _NAME_BYTES * len(waiting)


def stale(fs: FileSystem, overlay: Overlay) -> Generator[None, None, list[bytes]]:
    """The files that were copied in from live folders, and whose data the host has changed."""
    found = []
    with frozen(fs, overlay.base) as base:
        view = ImageTree(base)
        walk = Walk(view, view.top())
        for inode in walk if view.top().is_hollow else ():
            if not inode.is_hollow:
                walk.skip()
                is_file = stat.S_ISREG(inode.mode)
                if is_file and not (yield from _is_on_host(view, inode, overlay.host, walk.path)):
                    found.append(walk.path)
            yield
    return found


def _is_on_host(
    view: ImageTree, inode: Inode, host: LiveFolder, path: bytes
) -> Generator[None, None, bool]:
    """A keep and an update move times, so another time proves nothing."""
    try:
        file, status = host.open(path)
    except OSError:
        return False
    try:
        if status.st_size != inode.size:
            return False
        for offset in range(0, inode.size * (status.st_mtime_ns != inode.mtime_ns), _READ_BYTES):
            size_bytes = min(_READ_BYTES, inode.size - offset)
            if os.pread(file, size_bytes, offset) != view.read(inode, offset, size_bytes):
                return False
            yield
    finally:
        os.close(file)
    return True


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


def _names_in(path: bytes) -> list[bytes]:
    names = path.split(b"/") if path else []
    if not all(map(is_valid_name, names)) or (names and names[0] in namespace.RESERVED_NAMES):
        raise OSError(errno.EINVAL, "it is not a plain relative path", path)
    return names


def _put_below_host(tree: FileTree, host: LiveFolder, names: list[bytes]) -> Work:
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


def _changed_hollows(
    fs: FileSystem, overlay: Overlay, tops: Collection[bytes]
) -> Generator[None, None, list[int]]:
    found, starts = [], tuple(top + b"/" if top else b"" for top in tops)
    overlay.host.status(b"")  # It fails if the whole folder is gone.
    with frozen(fs, overlay.base) as base, frozen(fs, overlay.tree) as tree:
        locators = Locator(base), Locator(tree)
        for number, differences in differing_inodes(base.stored, tree.stored):
            if (origin := base.find(number)) and origin.is_hollow:
                own = [path + b"/" for it in locators for path in it.paths(number)]
                is_above = origin.is_directory and any(it.startswith(tuple(own)) for it in starts)
                if is_above or any(path.startswith(starts) for path in own):
                    found.append(number)
            yield from (None for _ in differences)
    return found


def _bring_in_all(overlay: Overlay, top: int, lacking: set[int]) -> Work:
    waiting = [top]
    while waiting:
        number, names = waiting.pop(), list[bytes]()
        with _noting(number, lacking):
            folder = overlay.inode(number)
            if folder.is_hollow and not overlay.host.status(overlay.path_of(folder)):
                lacking.add(number)
            names = overlay.names(folder)
        for name in names:
            with _noting(number, lacking):
                inode = overlay.take(overlay.inode(number), name)
                if inode and inode.is_directory:
                    waiting.append(inode.number)
                elif inode and inode.is_hollow:
                    yield from _fill(overlay, inode.number, lacking)
            yield


def _fill(overlay: Overlay, number: int, lacking: set[int]) -> Work:
    with _noting(number, lacking):
        try:
            while not overlay.fill(number):
                yield
        finally:
            overlay.give_up(number)
    yield


@contextmanager
def _noting(number: int, lacking: set[int]) -> Iterator[None]:
    """Note what the host does not give. A failure of the image goes on up."""
    try:
        yield
    except OSError as error:
        if isinstance(error, ImageError) or is_no_space(error):
            raise
        if error.errno not in (errno.ESTALE, errno.EACCES, errno.EPERM, errno.EBUSY):
            raise
        lacking.add(number)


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
