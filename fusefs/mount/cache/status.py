"""What a reply says of a node, before it is put in pyfuse3's form or the kernel's."""

from typing import Final

from fusefs.fs.records.inode import Inode

# Every change passes through the kernel or is reported to it, so what it caches stays true.
CACHE_SECONDS: Final = 365 * 24 * 3600
HOST_SECONDS: Final = 1  # But the host tells nobody of its changes to the base of a lazy tree.
PREFERRED_IO_BYTES: Final = 128 << 10
STATFS_BLOCK_BYTES: Final = 4096
# Not even root may change or delete a file whose owner the kernel takes for none.
NO_ID, NOBODY = (1 << 32) - 1, 65534


class _Owners:
    """A stored id below the limit is shown as it is, and any other as the one given here."""

    __slots__ = ("gid", "gid_limit", "uid", "uid_limit")

    def __init__(self) -> None:
        self.show(None, None)

    def show(self, uid: int | None, gid: int | None) -> None:
        self.uid_limit, self.uid = (NO_ID, NOBODY) if uid is None else (0, uid)
        self.gid_limit, self.gid = (NO_ID, NOBODY) if gid is None else (0, gid)

    def uid_of(self, inode: Inode) -> int:
        return inode.uid if inode.uid < self.uid_limit else self.uid

    def gid_of(self, inode: Inode) -> int:
        return inode.gid if inode.gid < self.gid_limit else self.gid


OWNERS: Final = _Owners()  # A process has one mount.

# The node, its inode, its 512-byte blocks, and for how many seconds the kernel may keep its name
# and its attributes. Most requests make one, and a plain tuple is the quickest to make.
Status = tuple[int, Inode, int, int, int]
