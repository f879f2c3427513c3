"""A reader written from docs/formats/stream.md, with no import from the project."""

import copy
import io
import struct
import unicodedata
from dataclasses import dataclass, field

import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from xxhash import xxh3_64_intdigest

FIELDS = {
    1: "16s16sqQQ",
    2: "",
    3: "QQ",
    4: "QHIIIQqIqIqI",
    5: "Q",
    6: "Q",
    7: "QQ",
    8: "QQI",
    9: "QQIQQB",
    10: "Q",
    11: "QQ",
    12: "16s16sq",
    13: "",
    14: "BBQ",
    15: "16s",
    16: "",
    17: "QQIQ",
    18: "",
    19: "QqB",
}


@dataclass(eq=False)
class Node:
    mode: int = 0
    stamps: tuple = ()  # uid, gid, atime, mtime and ctime.
    data: bytearray = field(default_factory=bytearray)
    xattrs: dict = field(default_factory=dict)
    children: dict = field(default_factory=dict)


def contents(stream, passphrase):
    file = io.BytesIO(stream)
    header = file.read(108)
    magic, version, features, _, memory, passes, lanes = struct.unpack_from("<8s6I", header)
    checksum = xxh3_64_intdigest(header)
    assert (magic, version, file.read(8)) == (b"\x89fusend\n", 1, struct.pack("<Q", checksum))
    assert not features & ~7
    if features & 1:
        argon = Argon2id(
            salt=header[32:48], length=32, iterations=passes, lanes=lanes, memory_cost=memory
        )
        wrapping_key = argon.derive(unicodedata.normalize("NFC", passphrase).encode())
        key = AESGCM(wrapping_key).decrypt(header[48:60], header[60:], header[:48])
    index = 0
    while head := file.read(9):
        body_bytes, _, method = struct.unpack("<IIB", head)
        body = file.read(body_bytes)
        checksum = xxh3_64_intdigest(head + body, checksum)
        assert file.read(8) == struct.pack("<Q", checksum)
        if features & 1:
            subkey = HKDFExpand(SHA256(), 32, b"fusefs block " + body[:16]).derive(key)
            body = AESGCM(subkey).decrypt(body[16:28], body[28:], struct.pack("<Q", index) + head)
        yield zstandard.decompress(body) if method else body
        index += 1


def records(data):
    file = io.BytesIO(data)
    while head := file.read(5):
        code, body_bytes = struct.unpack("<BI", head)
        body, fixed = file.read(body_bytes), struct.Struct("<" + FIELDS[code])
        yield code, *fixed.unpack_from(body), body[fixed.size :]


def read_stream(stream, base=None, passphrase=None):
    """The root of the tree that a sound stream makes of its base."""
    found = records(b"".join(contents(stream, passphrase)))
    root = read_tree(found, base, {})
    assert next(found, None) is None
    return root


def read_history(stream, bases=None):
    """Each tree's root, by whether it is a snapshot and by its name.

    `bases` is given, by each branch's name, its base's root, the times when that was joined and
    taken, and whether it is unsettled.
    """
    found, lines, trees, named = records(b"".join(contents(stream, None))), [b""], {}, {}
    for record in found:
        match record:
            case 13, name:
                lines.append(name)
            case 14, is_snapshot, _, line, _:
                _, identity, base, *_, name = next(found)
                trees[identity] = read_tree(found, trees.get(base), trees)
                named[is_snapshot, name if is_snapshot else lines[line]] = trees[identity]
            case 19, line, taken, is_unsettled, _:
                assert stream[12] & 4 and all(is_snapshot for is_snapshot, _ in named)
                _, identity, base, joined, *_ = next(found)
                trees[identity] = read_tree(found, trees.get(base), trees)
                if bases is not None:
                    bases[lines[line]] = trees[identity], joined, taken, bool(is_unsettled)
    assert record == (18, b"")
    return named


def read_tree(found, base, trees):
    copies = {}
    draft, old = {1: copy.deepcopy(base, copies) or Node()}, {1: base}
    for record in found:
        match record:
            case 3, label, directory, name:
                old[label] = old[directory].children[name]
                draft[label] = copies[id(old[label])]
            case 4, label, mode, uid, gid, _, size, *times, target:
                node = draft.setdefault(label, Node())
                pairs = zip(times[::2], times[1::2], strict=True)
                node.mode, node.stamps = mode, (uid, gid, *(s * 10**9 + ns for s, ns in pairs))
                node.data = target or node.data[:size].ljust(size, b"\0")
            case 5, label, rest:
                name, _, value = rest.partition(b"\0")
                draft[label].xattrs[name] = value
            case 6, label, name:
                draft[label].xattrs.pop(name, None)
            case 7, label, offset, data:
                draft[label].data[offset : offset + len(data)] = data
            case 8, label, offset, length, _:
                draft[label].data[offset : offset + length] = bytes(length)
            case 9, label, offset, length, source, start, from_base, _:
                data = (old if from_base else draft)[source].data[start : start + length]
                draft[label].data[offset : offset + length] = data
            case 10, directory, name:
                del draft[directory].children[name]
            case 11, label, directory, name:
                draft[directory].children[name] = draft[label]
            case 15, identity, _:
                cursor = trees[identity]
            case 16, name:
                cursor = cursor.children[name]
            case 17, label, offset, length, start, _:
                draft[label].data[offset : offset + length] = cursor.data[start : start + length]
            case 2, b"":
                return draft[1]
    raise AssertionError("a tree has no End")
