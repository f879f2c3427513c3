"""Changing a stream at random, at each of its layers."""

import struct

from xxhash import xxh3_64_intdigest

from fusefs.stream import records
from tests.stream.streams import encode

HEADER_BYTES = 108  # Without its checksum.


def mutate_records(rng, found):
    found = found.copy()
    for _ in range(rng.choice((1, 1, 2, 4))):
        at, choice = rng.randrange(len(found)), rng.random()
        if choice < 0.15:
            del found[at]
        elif choice < 0.4:
            found.insert(rng.randrange(1, len(found)), found.pop(at) if choice < 0.3 else found[at])
        elif found[at]:
            field = rng.choice(found[at]._fields)
            value = other_value(rng, getattr(found[at], field), found)
            changed = found[at]._replace(**{field: value})
            try:
                records.encode(changed)
            except struct.error:
                continue
            found[at : at + rng.randrange(2)] = [changed]
    return encode(found)


def other_value(rng, value, found):
    seen = [other for record in found for other in record if type(other) is type(value)]
    if isinstance(value, bytes):
        return rng.choice((rng.choice(seen), b"", value[:-1], value + b"x", rng.randbytes(300)))
    edge = (1 << rng.choice((11, 16, 17, 32, 40, 63, 64))) - rng.randrange(2)
    return rng.choice((rng.choice(seen), rng.randrange(16), value + 1, value // 2, edge))


def mutate_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data))
        data[at : at + rng.choice((0, 1, 1, 1, 4))] = rng.choice((rng.randbytes(1), b"\xff" * 4))
    return bytes(data)


def parts_of(stream):
    """The header and the frames, without their checksums."""
    parts, at = [stream[:HEADER_BYTES]], HEADER_BYTES + 8
    while at < len(stream):
        end = at + 9 + int.from_bytes(stream[at : at + 4], "little")
        parts.append(stream[at:end])
        at = end + 8
    return parts


def with_checksums(parts):
    stream, checksum = b"", 0
    for part in parts:
        checksum = xxh3_64_intdigest(part, checksum)
        stream += part + checksum.to_bytes(8, "little")
    return stream
