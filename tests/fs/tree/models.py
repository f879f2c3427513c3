"""Random trees as plain data: each path with its file."""

import stat
from collections import defaultdict
from itertools import count
from typing import NamedTuple
from zlib import crc32

from fusefs.fs.tree.copy import Copier, unpack
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.walk import Walk
from fusefs.transfer.notes import Notes
from fusefs.transfer.tree_reader import TreeReader

KINDS = ["image", "host"]
KIND_PAIRS = [(one, other) for one in KINDS for other in KINDS]
NAMES = [b"a", b"a.b", b"a0", b"b", b"\xff\n", b"l" * 250]

_identities = count()


class File(NamedTuple):
    identity: int  # Hard links share it.
    mode: int
    hole: int = 0  # It comes before the data.
    data: bytes = b""
    target: bytes = b""
    xattr: bytes = b""

    @property
    def state(self):
        return self.mode, crc32(bytes(self.hole) + self.data), self.target, self.xattr


def new_file(mode, **fields):
    return File(next(_identities), mode, **fields)


def random_path(rng):
    return b"/".join(rng.choices([*NAMES[:4], b"..", b"."], k=rng.randint(1, 3)))


def random_file(rng, model):
    xattr, roll = rng.choice([b"", b"", b"1", b"2"]), rng.random()
    others = [file for file in model.values() if not stat.S_ISDIR(file.mode)]
    if roll < 0.4:
        return new_file(stat.S_IFDIR | rng.choice([0o755, 0o700]), xattr=xattr)
    if roll < 0.5:
        return new_file(stat.S_IFLNK | 0o777, target=rng.choice([b"", b"/"]) + random_path(rng))
    if roll < 0.55:
        return new_file(stat.S_IFIFO | 0o600)
    if roll < 0.65 and others:
        return rng.choice(others)
    data = bytes(rng.choice([0, 9000, 70000])) + rng.choice([b"x", b"y"])
    mode = stat.S_IFREG | rng.choice([0o644, 0o644, 0o755])
    return new_file(mode, hole=rng.choice([0, 61000]), data=data, xattr=xattr)


def changed(rng, model, times):
    model = dict(model)
    for _ in range(times):
        folders = [path + b"/" for path, file in model.items() if stat.S_ISDIR(file.mode)]
        path = rng.choice([b"", *folders]) + rng.choice(NAMES)
        file = random_file(rng, model)
        if not stat.S_ISDIR(file.mode):
            model = without(model, path)
        if len(path) < 2000:
            model[path] = file
    return model


def without(model, top):
    return {path: file for path, file in model.items() if not is_within(path, top)}


def is_within(path, top):
    return (path + b"/").startswith(top + b"/")


def states(model):
    return {path: file.state for path, file in model.items()}


def states_in(tree):
    walk = Walk(tree, tree.top())
    return {path: state_of(tree, node) for node in walk if (path := walk.path)}


def state_of(tree, node):
    data = bytearray(node.size if stat.S_ISREG(node.mode) else 0)
    for offset, length in tree.ranges(node) if data else ():
        data[offset : offset + length] = tree.read(node, offset, length)
    return node.mode, crc32(data), tree.target(node), tree.xattrs(node).get(b"user.x", b"")


def link_groups(identities):
    groups = defaultdict(set)
    for path, identity in identities:
        groups[identity].add(path)
    return set(map(frozenset, groups.values()))


def copying(source, top, target, name):
    """As a clone copies into an image, and as an export does into a folder of the host."""
    if isinstance(target, ImageWriter):
        return Copier(source, target).copy(top, target.top(), name)

    def renamed(entry):
        path = (name + b"/" + entry.path).rstrip(b"/")
        return entry._replace(path=path, same_as=entry.same_as and name + b"/" + entry.same_as)

    entries = map(renamed, TreeReader(source, Notes()).entries(top))
    return unpack(entries, target, target.top(), lambda *_: None)
