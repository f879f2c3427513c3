"""The label on each stored leaf of the key table, by which fsck finds one whose parent is lost."""

import struct

from xxhash import xxh3_64_intdigest

from fusefs.storage.pages.page_io import Buffer

MARK_BYTES = 8
# The first bytes of the image's uuid, the checksum of all that follows, the page's name,
# a sequence number that tells newer from older, and the size and codec of the page.
LABEL = struct.Struct("<8sQQQHB")
CHECKED_FROM = 16


def labelled(uuid: bytes, name: int, sequence: int, stored: Buffer, method: int) -> bytes:
    checked = LABEL.pack(b"", 0, name, sequence, len(stored), method)[CHECKED_FROM:] + stored
    return uuid[:MARK_BYTES] + xxh3_64_intdigest(checked).to_bytes(8, "little") + checked
