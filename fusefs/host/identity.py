"""What tells a file from a later one that has the same inode number."""

import ctypes
import os
import struct

from fusefs.host import libc, mount_table
from fusefs.host.linux import AT_CWD

_STATX_BTIME, _STATX_BYTES = 0x800, 256
_STATX = struct.Struct("=I76xqI")  # The mask, and the birth time.
_HANDLE_BYTES = 128
# Other file systems give no handle, or one that lasts only until they are unmounted.
_WITH_HANDLES = {
    *("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "tmpfs"),
    *("nfs", "nfs4", "lustre", "gpfs", "ceph"),
}


def birth_ns(real_path: str) -> int | None:
    entry = mount_table.holding(real_path)
    if entry and entry.kind == "overlay":  # The first write makes a folder again.
        return None
    answer = ctypes.create_string_buffer(_STATX_BYTES)
    try:
        libc.call("statx", AT_CWD, os.fsencode(real_path), 0, _STATX_BTIME, answer)
    except OSError:
        return None
    mask, seconds, nanoseconds = _STATX.unpack_from(answer)
    return seconds * 10**9 + nanoseconds if mask & _STATX_BTIME and seconds else None


def handle(real_path: str) -> str | None:
    """The name by which NFS would know it: the inode number, and how often that was used."""
    entry = mount_table.holding(real_path)
    if not entry or entry.kind not in _WITH_HANDLES:
        return None
    answer = ctypes.create_string_buffer(struct.pack("=Ii", _HANDLE_BYTES, 0), 8 + _HANDLE_BYTES)
    mount_id = ctypes.byref(ctypes.c_int())
    try:
        libc.call("name_to_handle_at", AT_CWD, os.fsencode(real_path), answer, mount_id, 0)
    except OSError:
        return None
    return answer.raw[4 : 8 + struct.unpack_from("=I", answer)[0]].hex()
