"""Telling the kernel to drop what it has cached, through the front or through pyfuse3."""

import os

import pyfuse3

from fusefs.mount import protocol


class Notices:
    """All but `drop_attributes` may wait for requests, so they need a thread of their own."""

    def __init__(self) -> None:
        self.device: int | None = None
        """The kernel's descriptor, while the front has taken it from pyfuse3."""

    def drop_attributes(self, node: int) -> None:
        if self.device is None:
            pyfuse3.invalidate_inode(node, attr_only=True)
        else:
            os.write(self.device, protocol.inode_notice(node, -1))

    def drop_pages(self, node: int) -> None:
        """And the attributes. The kernel first writes the dirty pages, and waits for that."""
        if self.device is None:
            pyfuse3.invalidate_inode(node)
        else:
            os.write(self.device, protocol.inode_notice(node, 0))

    def drop_entry(self, directory: int, name: bytes, deleted_node: int) -> None:
        if self.device is None:
            pyfuse3.invalidate_entry(directory, name, deleted_node)
        else:
            os.write(self.device, protocol.entry_notice(directory, name, deleted_node))
