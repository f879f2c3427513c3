"""What several tests do on a mount."""

import ctypes
import errno
import os
import random
import struct

import pytest

from fusefs.cli import main

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
AT_FDCWD = -100
libc = ctypes.CDLL(None, use_errno=True)


def rename_with(flags, old, new):
    if libc.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def acl(owner, user_1000, group, mask, other):
    nobody = 0xFFFFFFFF
    rows = [(1, owner, nobody), (2, user_1000, 1000), (4, group, nobody)]
    rows += [(16, mask, nobody), (32, other, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *row) for row in rows)


MIB = 1 << 20


def fill(path, seed):
    """Write incompressible bytes until the file system is full, and return those it accepted."""
    generator, accepted = random.Random(seed), bytearray()
    with open(path, "wb", buffering=0) as file, pytest.raises(OSError) as raised:
        while len(accepted) < 200 * MIB:
            data = generator.randbytes(MIB // 4)
            accepted += data[: file.write(data)]
    assert raised.value.errno == errno.ENOSPC
    return accepted


def command(*words):
    """In this process, which is quicker, and leaves less time for a late invalidation."""
    assert main([os.fsdecode(word) for word in words]) == 0


def contents(root):
    return {
        str(path.relative_to(root)): (path.lstat().st_mode, path.is_file() and path.read_bytes())
        for path in root.rglob("*")
    }
