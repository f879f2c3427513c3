"""Leaving out the attributes that an image cannot hold, so that they do not cost an import."""

import stat

from fusefs.fs.records import acl
from fusefs.fs.records.limits import MAX_NAME_BYTES, MAX_XATTR_BYTES, TIMES_NS
from fusefs.fs.tree.entry import NO_ID, Entry
from fusefs.quoting import printable
from fusefs.transfer import acl_text
from fusefs.transfer.notes import Notes


def fitted(entry: Entry, notes: Notes) -> Entry:
    if max(entry.uid, entry.gid) > NO_ID:
        notes.add(entry.path, f"its owner or group, {entry.uid}:{entry.gid}, is too large to keep")
        entry = entry._replace(uid=min(entry.uid, NO_ID), gid=min(entry.gid, NO_ID))
    if entry.mtime_ns not in TIMES_NS or entry.atime_ns not in TIMES_NS:
        notes.add(entry.path, "its time is out of range, and is set to 1970")
        entry = entry._replace(atime_ns=0, mtime_ns=entry.mtime_ns * (entry.mtime_ns in TIMES_NS))
    if not entry.xattrs:
        return entry
    kept, room_bytes, mode = {}, MAX_XATTR_BYTES, entry.mode
    # ACLs come first, since they must not be the ones that find no room.
    for name in sorted(entry.xattrs, key=lambda name: name not in (acl.ACCESS, acl.DEFAULT)):
        if why_not := _why_not(entry, name, room_bytes):
            shown = printable(name[:MAX_NAME_BYTES])
            notes.add(entry.path, f"its xattr '{shown}' is left out, since {why_not}")
            if name == acl.ACCESS:
                mode &= ~0o077  # The ACL may have denied what these bits allow.
        else:
            kept[name] = entry.xattrs[name]
            room_bytes -= len(name) + 1
    return entry._replace(mode=mode, xattrs=kept)


def _why_not(entry: Entry, name: bytes, room_bytes: int) -> str | None:
    value = entry.xattrs[name]
    if not 0 < len(name) <= MAX_NAME_BYTES or 0 in name:
        return "a name must be 1 to 255 bytes, with no NUL"
    if len(value) > MAX_XATTR_BYTES:
        return "it is over 64 KiB"
    if len(name) >= room_bytes:
        return "the names of a file's xattrs cannot total over 64 KiB"
    if name == acl.ACCESS or (name == acl.DEFAULT and value):
        try:
            acl.Acl(value)
        except OSError:
            return "it is not a valid POSIX ACL"
        if acl_text.names_no_one(value):
            return f"it names {NO_ID}, which is no one"
        if name == acl.DEFAULT and not stat.S_ISDIR(entry.mode):
            return "only a folder can have a default ACL"
    return None
