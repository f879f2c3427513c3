"""The system calls that paths need, with Linux's errors. Each is one operation of a Session."""

import errno
import operator
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Any

from fusefs.commands import clone as cloning
from fusefs.commands.context import Context
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.posix import attributes, content, copying, holes, namespace, paths, xattrs
from fusefs.fs.posix import rename as renaming
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.records.limits import refuse
from fusefs.fs.tree.copy import remove
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import MAX_SYMLINKS, resolve
from fusefs.host.portable import ENODATA
from fusefs.jobs import Steps, finish
from fusefs.library.handles import Handle
from fusefs.library.session import Session
from fusefs.storage.limits import BLOCK_BYTES

_NOT_NAMES = (b"", b".", b"..")
_KNOWN_FOLDERS = 4096
_NAMES_PER_STEP = 64  # A Ctrl-C deletes no more than so many.


def find(session: Session, path: bytes, follow: bool = True) -> tuple[FileTree, Inode]:
    folders, (folder, _, name) = session.image.folders, path.rpartition(b"/")
    if known := folders.get(folder):
        inode = namespace.lookup(*known, name)
        if inode and stat.S_ISREG(inode.mode):
            return known[0], inode
    tree, inner = session.split(path)
    inode = resolve(ImageTree(tree), inner, follow=follow)
    may_keep = not (known or session.image.is_writable) and len(folders) < _KNOWN_FOLDERS
    if may_keep and stat.S_ISREG(inode.mode):
        folders[folder] = _place(tree, inner)[:2]
    return tree, inode


def status(session: Session, path: bytes, follow: bool) -> os.stat_result:
    tree, inode = find(session, path, follow)
    times_ns = {"a": inode.atime_ns, "m": inode.mtime_ns, "c": inode.ctime_ns}
    fields = (inode.mode, inode.number, tree.record.tree_id, inode.nlink, inode.uid, inode.gid)
    more: dict[str, Any] = {
        "st_blksize": BLOCK_BYTES,
        "st_blocks": inode.blocks,
        "st_rdev": inode.rdev,
        **{f"st_{letter}time": time_ns / 10**9 for letter, time_ns in times_ns.items()},
        **{f"st_{letter}time_ns": time_ns for letter, time_ns in times_ns.items()},
    }
    seconds = (time_ns // 10**9 for time_ns in times_ns.values())
    return os.stat_result((*fields, inode.size, *seconds), more)


def list_folder(session: Session, path: bytes) -> list[tuple[str, int]]:
    """Each name, with its mode."""
    tree, directory = find(session, path)
    names = ImageTree(tree).names(directory)
    return [(os.fsdecode(name), namespace.require(tree, directory, name).mode) for name in names]


def read_link(session: Session, path: bytes) -> bytes:
    inode = find(session, path, follow=False)[1]
    if not stat.S_ISLNK(inode.mode):
        raise refuse(errno.EINVAL)
    return inode.inline


def real_path(session: Session, path: bytes, strict: bool) -> bytes:
    tree, inner = session.split(path)
    if strict:
        resolve(ImageTree(tree), inner)
    done: list[bytes] = []
    names, symlinks = inner.split(b"/")[::-1], 0
    while names:
        name = names.pop()
        if name in _NOT_NAMES:
            done = done[:-1] if name == b".." else done
            continue
        target = _target_of(tree, b"/".join((*done, name)))
        if target is None or symlinks == MAX_SYMLINKS:
            done.append(name)
            continue
        symlinks += 1
        names += target.split(b"/")[::-1]
        done = [] if target.startswith(b"/") else done
    top = path.removesuffix(inner) if tree is not session.fs.main else b""
    return b"/".join((top, *done)) or b"/"


def open_file(session: Session, path: bytes, flags: int, mode: int) -> Handle:
    if flags & os.O_CREAT:
        tree, inner = session.split(path)
        inode = _find_or_make(session, tree, inner, flags, mode)
    else:
        tree, inode = find(session, path)
    _require_file(inode)
    if flags & os.O_ACCMODE != os.O_RDONLY and not tree.writable:
        raise refuse(errno.EROFS, session.fs.failure)
    if flags & os.O_TRUNC:
        content.truncate(tree, inode, 0)
    handle = session.hold(session.handles.add(tree, inode))
    if flags & os.O_TRUNC:
        session.handles.note_write(tree, inode.number)
    return handle


def read_file(session: Session, path: bytes) -> bytes:
    """Nothing can come between finding and reading it, so it needs no handle."""
    tree, inode = find(session, path)
    _require_file(inode)
    return b"".join(content.read_pieces(tree, inode, 0, inode.size))


def touch(session: Session, path: bytes, mode: int, exist_ok: bool) -> None:
    tree, inner = session.split(path)
    flags = os.O_CREAT if exist_ok else os.O_CREAT | os.O_EXCL
    inode, time_ns = _find_or_make(session, tree, inner, flags, mode), now_ns()
    attributes.change(tree, inode, atime_ns=time_ns, mtime_ns=time_ns)


def make(session: Session, path: bytes, mode: int) -> None:
    _make(session, *_new_place(*session.split(path)), mode)


def symlink(session: Session, path: bytes, target: bytes, is_path: bool) -> None:
    """An absolute target starts at the top of the link's own tree, and cannot leave it."""
    tree, inner = session.split(path)
    if target.startswith((b"/.snapshots/", b"/.branches/")):
        top = path.removesuffix(inner) if tree is not session.fs.main else None
        if top and (target + b"/").startswith(top + b"/"):
            target = target[len(top) :] or b"/"
        elif is_path:
            raise refuse(errno.EXDEV, "a symlink cannot lead into another tree: use `clone`")
    _make(session, *_new_place(tree, inner), stat.S_IFLNK | 0o777, target)


def link(session: Session, source: bytes, path: bytes) -> None:
    source_tree, inode = find(session, source, follow=False)
    tree, directory, name = _new_place(*session.split(path))
    if tree is not source_tree:
        raise refuse(errno.EXDEV)
    namespace.link(tree, inode, directory, name)


def clone(session: Session, source: bytes, path: bytes) -> None:
    """The command, as root and in one operation, so that no signal comes between its steps."""
    request = cloning.clone(source, path, uid=0, gid=0, from_mount_point=False)
    finish(request.steps(Context(session.fs, session.handles, ())))


def fallocate(session: Session, path: bytes, mode: int, offset: int, length: int) -> None:
    tree, inode = find(session, path)
    holes.fallocate(tree, inode, mode, offset, length)
    session.handles.note_write(tree, inode.number)


def copy_range(
    session: Session, source: bytes, path: bytes, source_offset: int, offset: int, length: int
) -> int:
    """In parts, so a long range needs a transaction in order to be copied whole or not at all."""
    original, (tree, inode) = find(session, source), find(session, path)
    length = min(length, max(0, original[1].size - source_offset))
    done_bytes = 0
    while count := copying.copy_range(
        *original, source_offset + done_bytes, tree, inode, offset + done_bytes, length - done_bytes
    ):
        session.handles.note_write(tree, inode.number)
        done_bytes += count
    return done_bytes


def unlink(session: Session, path: bytes) -> None:
    tree, directory, name = _place(*session.split(path))
    if name in _NOT_NAMES:
        raise refuse(errno.EISDIR)
    namespace.unlink(tree, directory, name)


def remove_folder(session: Session, path: bytes) -> None:
    tree, directory, name = _place(*session.split(path))
    if name in _NOT_NAMES:
        raise refuse(errno.ENOTEMPTY if name == b".." else errno.EBUSY)
    namespace.rmdir(tree, directory, name)


def remove_tree(session: Session, path: bytes) -> Steps[None]:
    """In steps, each of which is an operation."""
    tree, directory, name = _place(*session.split(path))
    if name in _NOT_NAMES:
        raise refuse(errno.EBUSY)
    if not namespace.require(tree, directory, name).is_directory:
        raise refuse(errno.ENOTDIR)
    for _ in islice(remove(ImageWriter(tree), directory, name), 0, None, _NAMES_PER_STEP):
        yield None


def rename(session: Session, source: bytes, path: bytes) -> None:
    tree, directory, name = _place(*session.split(source))
    new_tree, new_directory, new_name = _place(*session.split(path))
    if new_tree is not tree:
        raise refuse(errno.EXDEV)
    if name in _NOT_NAMES or new_name in _NOT_NAMES:
        raise refuse(errno.EBUSY)
    namespace.require(tree, directory, name)
    other = namespace.lookup(tree, new_directory, new_name)
    if other and other.is_directory and paths.is_within(tree, directory, other):
        raise refuse(errno.ENOTEMPTY)
    renaming.rename(tree, tree.inode(directory.number), name, new_directory, new_name)


def change(session: Session, path: bytes, follow: bool, values: dict[str, int]) -> None:
    numbers = {key: operator.index(value) for key, value in values.items()}
    tree, inode = find(session, path, follow)
    if "mode" in numbers and stat.S_ISLNK(inode.mode):
        raise refuse(errno.EOPNOTSUPP)
    attributes.change(tree, inode, **numbers)


def get_xattr(tree: FileTree, inode: Inode, name: bytes) -> bytes:
    value = xattrs.get(tree, inode, name)
    if value is None:
        raise refuse(ENODATA)
    return value


def on_inode(
    session: Session, path: bytes, follow: bool, function: Callable[..., Any], *arguments: bytes
) -> Any:
    return function(*find(session, path, follow), *arguments)


def _require_file(inode: Inode) -> None:
    if not stat.S_ISREG(inode.mode):
        if inode.is_directory:
            raise refuse(errno.EISDIR)
        raise refuse(errno.ENXIO, "a device, FIFO or socket can be opened only in a mount")


def _place(tree: FileTree, path: bytes) -> tuple[FileTree, Inode, bytes]:
    folder, _, name = path.rpartition(b"/")
    return tree, resolve(ImageTree(tree), folder + b"/"), name


def _new_place(tree: FileTree, path: bytes) -> tuple[FileTree, Inode, bytes]:
    tree, directory, name = _place(tree, path)
    if name in _NOT_NAMES:
        raise refuse(errno.EEXIST)
    return tree, directory, name


def _make(
    session: Session, tree: FileTree, directory: Inode, name: bytes, mode: int, target: bytes = b""
) -> Inode:
    owner = os.geteuid(), os.getegid()
    return namespace.create(tree, directory, name, mode, *owner, 0, target, session.umask)


def _find_or_make(session: Session, tree: FileTree, path: bytes, flags: int, mode: int) -> Inode:
    mode = stat.S_IFREG | mode & 0o7777
    while not flags & os.O_EXCL:
        with suppress(FileNotFoundError):
            return resolve(ImageTree(tree), path)
        # What a dangling symlink points to is made. A loop of them has been refused above.
        target = _target_of(tree, path)
        if target is None:
            break
        path = target if target.startswith(b"/") else path.rpartition(b"/")[0] + b"/" + target
    return _make(session, *_new_place(tree, path), mode)


def _target_of(tree: FileTree, path: bytes) -> bytes | None:
    try:
        inode = resolve(ImageTree(tree), path, follow=False)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
            return None
        raise
    return inode.inline if stat.S_ISLNK(inode.mode) else None
