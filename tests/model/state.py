"""What a user can see of a tree, as plain values that can be compared."""

import stat
from typing import NamedTuple

from xxhash import xxh3_64_hexdigest

from fusefs.fs.history import snapshots
from fusefs.fs.posix import content, namespace, xattrs
from fusefs.fs.records.catalog import Kind
from fusefs.fs.records.inode import ROOT


class Seen(NamedTuple):
    """One path. The last two fields are those that a host folder cannot be expected to match."""

    mode: int
    size: int
    digest: str
    xattrs: tuple
    nlink: int
    number: object  # What names of one file share.
    stamps: tuple = ()


def digest_of(data):
    return xxh3_64_hexdigest(data)


def tree_state(tree):
    state, stack = {}, [(b".", tree.inode(ROOT))]
    while stack:
        path, inode = stack.pop()
        state[path] = _seen(tree, inode)
        if inode.is_directory:
            prefix = b"" if path == b"." else path + b"/"
            found = namespace.entries(tree, inode, limit=1 << 30)
            assert len(found) == inode.size
            stack += [(prefix + name, tree.inode(number)) for name, number in found]
    return state


def volume_state(volume):
    """Every tree, by kind and name. Reading it flushes nothing."""
    state = {}
    for kind in Kind:
        for record in snapshots.records(volume, kind):
            state[kind, record.name] = tree_state(volume.tree(kind, record.name))
    return state


def comparable(state):
    """Without what differs between two runs, or between a volume and a host."""
    return {key: _comparable_tree(tree) for key, tree in state.items()}


def differences(expected, found):
    """A short account of how two mappings differ, nested ones too."""
    lines = []
    for key in sorted(expected.keys() | found.keys()):
        wanted, got = expected.get(key), found.get(key)
        if isinstance(wanted, dict) and isinstance(got, dict):
            lines += [f"{key}: {line}" for line in differences(wanted, got)]
        elif wanted != got:
            lines.append(f"{key!r:.80}: expected {wanted!r:.240}, found {got!r:.240}")
    return lines[:5]


def _comparable_tree(tree):
    """Inode numbers become the first name of each file."""
    first_names = {}
    return {
        path: seen._replace(
            number=first_names.setdefault(seen.number, path),
            nlink=0 if stat.S_ISDIR(seen.mode) else seen.nlink,  # Hosts disagree on this.
            stamps=(),
        )
        for path, seen in sorted(tree.items())
    }


def _seen(tree, inode):
    is_file = stat.S_ISREG(inode.mode)
    if inode.is_hollow:
        data = b"the host's, of size %d" % inode.size
    else:
        data = content.read(tree, inode, 0, inode.size) if is_file else inode.inline
    return Seen(
        inode.mode,
        len(data),
        digest_of(data),
        tuple((name, xattrs.get(tree, inode, name)) for name in xattrs.names(tree, inode)),
        inode.nlink,
        inode.number,
        (inode.uid, inode.gid, inode.atime_ns, inode.mtime_ns, inode.ctime_ns),
    )
