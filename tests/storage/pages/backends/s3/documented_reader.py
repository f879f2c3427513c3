"""A reader of the bucket written from docs/formats/bucket.md, with no import from the project."""

import re
import struct

from xxhash import xxh3_64_intdigest


def array(data, offset, form):
    (count,) = struct.unpack_from("<I", data, offset)
    end = offset + 4 + count * struct.calcsize(form)
    return list(struct.iter_unpack(form, data[offset + 4 : end])), end


def read_bucket(objects):
    """Return the page count, every page that is not all zeros, and the keys of what is needed."""
    needed, pages = {"head"}, {}

    def fetch(writer, serial, size, checksum):
        key = f"data/{writer:016x}/{serial:016x}"
        assert (len(objects[key]), xxh3_64_intdigest(objects[key])) == (size, checksum)
        needed.add(key)
        return objects[key]

    head = objects["head"]
    assert head[:12] == b"fusefsS3\1\0\0\0"
    assert struct.pack("<Q", xxh3_64_intdigest(head[:-8])) == head[-8:]
    tables, offset = array(head, 196, "<IQQIQ")
    for table_number, *table in tables:
        for slot, *reference in array(fetch(*table), 0, "<IQQIQ")[0]:
            region, first = fetch(*reference), (table_number * 1024 + slot) * 65536
            references, runs_offset = array(region, 0, "<QQIQ")
            packs = [fetch(*pack) for pack in references]
            for page, count, pack, start in array(region, runs_offset, "<IIII")[0]:
                for step in range(count):
                    position = (start + step) * 4096
                    pages[first + page + step] = packs[pack][position : position + 4096]
    _, offset = array(head, offset, "<QQB")
    inline, offset = array(head, offset, "<QI")
    for page, size in inline:
        pages[page] = head[offset : offset + size].ljust(4096, b"\0")
        offset += size
    assert offset == len(head) - 8
    (page_count,) = struct.unpack_from("<Q", head, 36)
    zeros = bytes(4096)
    return page_count, {page: data for page, data in pages.items() if data != zeros}, needed


def read_queue(objects):
    """The places of the waiting writers, in order."""
    keys = sorted(key for key in objects if key.startswith("queue/"))
    assert not any(objects[key] for key in keys)
    return [int(re.fullmatch(r"queue/([0-9a-f]{12})-[0-9a-f]{16}", key)[1], 16) for key in keys]


def read_garbage(objects):
    """The retired objects of every list: the writer, the serial, and whether it means onward."""
    retired = []
    for key, data in objects.items():
        if key.startswith("garbage/"):
            assert data[:12] == b"fusefsGC\1\0\0\0"
            assert struct.pack("<Q", xxh3_64_intdigest(data[:-8])) == data[-8:]
            assert key.endswith(f"-{xxh3_64_intdigest(data):016x}")
            retired += array(data, 12, "<QQB")[0]
    return retired
