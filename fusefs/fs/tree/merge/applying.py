"""Carrying out a plan in an image. Between its steps the tree is not whole, so use a draft."""

import stat
from collections.abc import Iterator

from fusefs.fs.posix import attributes, content, links
from fusefs.fs.records import devices
from fusefs.fs.records.inode import Inode, now_ns
from fusefs.fs.tree.entry import Entry, entry_of
from fusefs.fs.tree.image import ImageTree, Link
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.merge.plan import FileChange, Plan, Side


def apply(plan: Plan, theirs: ImageTree, target: ImageWriter) -> Iterator[int]:
    """The target must be as ours was. It yields bytes written: see `copy.in_steps`.

    Within one image their data is shared, and their files keep their inode numbers, so that a later
    merge can follow those. A file that they replaced is replaced here too.
    """
    files, is_beside = target.files, theirs.is_beside(target)
    numbers = {it.key: it.key for it in plan.changes if _keeps_inode(it, is_beside)}
    staying: dict[int, set[Link]] = {}
    for change in plan.changes:
        old = set(links.names_of(files, files.inode(change.key))) if change.ours else set()
        staying[change.key] = old & change.links if change.key in numbers else set()
        for folder, name in old - staying[change.key]:
            target.relink(folder, name, change.key, is_attached=False, time_ns=now_ns())
            yield 0
    for change in plan.changes:
        if change.ours and change.key not in numbers:
            files.charge(links.removal_cost(files, inode := files.inode(change.key)), inode)
            inode.nlink = 0
            links.delete_if_unlinked(files, inode)
        elif change.ours and change.data is not Side.OURS:
            content.truncate(files, files.inode(change.key), 0)
        yield 0
    files.batch.write()  # Extents are shared only into a file that has none, stored or waiting.
    for change in plan.changes:
        if change.links and change.is_edited:
            entry = _entry(change, theirs, target)
            if change.key not in numbers:
                number = change.theirs.number if change.theirs and is_beside else 0
                numbers[change.key] = _create(target, entry, number)
            if change.data is not Side.OURS and entry.size:
                yield from target.fill(files.inode(numbers[change.key]), entry)
            target.set_attributes(files.inode(numbers[change.key]), entry)
        yield 0
    for change in plan.changes:
        for folder, name in sorted(change.links - staying[change.key]):
            link = numbers.get(folder, folder), name
            target.relink(*link, numbers[change.key], is_attached=True, time_ns=now_ns())
            yield 0
    for change in plan.changes:
        if change.links and change.mtime_ns is not None:
            attributes.change(files, files.inode(numbers[change.key]), mtime_ns=change.mtime_ns)
            yield 0


def _keeps_inode(change: FileChange, is_beside: bool) -> bool:
    ours, theirs = change.ours, change.theirs
    if not (ours and theirs and change.links) or change.data is Side.OURS:
        return bool(ours and change.links)
    is_regular = stat.S_ISREG(ours.mode) and stat.S_ISREG(theirs.mode)
    return is_regular and (ours.number == theirs.number or not is_beside)


def _entry(change: FileChange, theirs: ImageTree, target: ImageWriter) -> Entry:
    data, time_ns = change.data, now_ns()
    if isinstance(data, bytes):
        entry = Entry(b"", stat.S_IFREG, 0, 0, time_ns, time_ns, size=len(data))
        entry = entry._replace(ranges=[(0, len(data))], read=lambda at, size: data[at : at + size])
    elif data is Side.THEIRS and change.theirs:
        entry = entry_of(theirs, change.theirs)._replace(mtime_ns=time_ns)
    else:
        entry = entry_of(target, target.files.inode(change.key))
    permissions, (uid, gid), xattrs = change.attributes
    mode = stat.S_IFMT(entry.mode) | permissions
    return entry._replace(mode=mode, uid=uid, gid=gid, xattrs=xattrs)


def _create(target: ImageWriter, entry: Entry, number: int) -> int:
    """An inode with no name yet. It takes the number if that is free."""
    if not number or target.files.find(number):
        number = target.files.batch.catalog.take_number()
    inode = Inode(number, entry.mode, entry.uid, entry.gid, now_ns())
    inode.rdev = devices.pack(*entry.device)
    inode.inline, inode.size = entry.target, len(entry.target)
    target.add_unnamed(inode)
    return number
