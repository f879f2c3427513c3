"""Sending and receiving between open volumes, through the requests that the commands use."""

import io
import stat

from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind
from fusefs.jobs import Input, Output
from fusefs.storage.file_block.cipher import KdfCost
from fusefs.storage.file_block.header import Settings
from fusefs.storage.pages.backends.memory import MemoryPageIO
from fusefs.stream import records
from fusefs.stream.frames import FrameReader, FrameWriter
from tests.commands.running import named, steps_on
from tests.model.driver import PASSPHRASE, Data, Driver, Options
from tests.model.state import digest_of, tree_state

SETTINGS = Settings(kdf=KdfCost(8, 1, 1))
_DEFAULT_OPTIONS = Options()


def new_driver(options=_DEFAULT_OPTIONS, **keywords):
    return Driver(options.create(MemoryPageIO(), **keywords))


def start(volume, name, **arguments):
    return steps_on(volume, named(name, arguments))


def send(volume, snapshot, since=None):
    """The bytes of the records."""
    steps = start(volume, "send", snapshot=snapshot, since=since)
    return b"".join([step.data for step in steps if isinstance(step, Output)][1:])


def send_all(volume, since=None, between=lambda: None):
    pieces = []
    for step in start(volume, "send_history", since=since):
        pieces += [step.data] if isinstance(step, Output) else []
        if len(pieces) > 2:
            between()
    return b"".join(pieces[2:])


def receive_all(volume, data, piece_bytes=1 << 20, between=lambda: None):
    pieces = (data[at : at + piece_bytes] for at in range(0, len(data), piece_bytes))
    return receive_pieces(volume, pieces, between, "receive_all")


def receive(volume, data, piece_bytes=1 << 20, between=lambda: None):
    return receive_pieces(
        volume, (data[at : at + piece_bytes] for at in range(0, len(data), piece_bytes)), between
    )


def receive_pieces(volume, pieces, between=lambda: None, request="receive"):
    """`between` runs wherever a mount would serve others."""
    steps, reply = start(volume, request, keep_secret=False), None
    try:
        while True:
            step = steps.send(reply)
            between()
            reply = next(pieces, b"") if isinstance(step, Input) else None
    except StopIteration as stop:
        return stop.value
    finally:
        steps.close()


def decode(data):
    return list(records.Decoder().feed(data))


def encode(found):
    return b"".join(map(records.encode, found))


def wrap(*pieces, passphrase=None, **features):
    output = io.BytesIO()
    writer = FrameWriter(output.write, SETTINGS, passphrase, **features)
    for piece in pieces:
        writer.write(piece)
    return output.getvalue()


def unwrap(stream, passphrase=PASSPHRASE):
    return iter(FrameReader(io.BytesIO(stream).read, lambda: passphrase))


def looks(tree):
    """All that a stream carries. An inode's number becomes its first name."""
    first_names = {}
    return {
        path: (
            seen._replace(number=first_names.setdefault(seen.number, path)),
            tree.inode(seen.number).rdev,
        )
        for path, seen in sorted(tree_state(tree).items())
    }


def snapshot_looks(volume, name):
    tree = snapshots.open_tree(volume, Kind.SNAPSHOT, name)
    return looks(tree), tree.record.uuid, tree.record.created_ns, tree.record.files


def two_snapshots(large_bytes=5000):
    """Snapshots `one` and `two`, whose streams hold every type of record."""
    driver = new_driver()
    for path in (b"d", b"d/e", b"d/e/f", b"gone"):
        driver.make(b"", path, stat.S_IFDIR | 0o755)
    for path, size in ((b"d/large", large_bytes), (b"d/e/small", 10), (b"gone/x", 3000)):
        driver.create(b"", path)
        driver.write(b"", path, 0, Data("noise", size, size))
    driver.make(b"", b"symlink", stat.S_IFLNK | 0o777, b"d/large")
    driver.make(b"", b"fifo", stat.S_IFIFO | 0o600)
    driver.link(b"", b"d/large", b"hard")
    driver.set_xattr(b"", b"d", b"user.a", b"1")
    driver.clone(b"", b"d/large", b"", b"twin")
    driver.fork(b"", b"@one")
    driver.write(b"", b"d/large", 1000, bytes(1500))
    driver.write(b"", b"d/e/small", 4000, b"grown")
    driver.truncate(b"", b"twin", 2500)
    driver.clone(b"", b"d/large", b"", b"triplet")
    driver.remove_xattr(b"", b"d", b"user.a")
    driver.set_xattr(b"", b"hard", b"user.b", b"2")
    driver.rename(b"", b"d/e", b"e")
    driver.rename(b"", b"d", b"e/f/d")
    driver.unlink(b"", b"gone/x")
    driver.rmdir(b"", b"gone")
    driver.fork(b"", b"@two")
    return driver


def history():
    """`two_snapshots`, and then branches, a rollback and recent work."""
    driver = two_snapshots(150_000)

    def add(tree, name, seed):
        driver.create(tree, name)
        driver.write(tree, name, 0, Data("noise", 150_000, seed))

    add(b"", b"brief", 1)
    driver.fork(b"", b"early")
    driver.fork(b"", b"@three")
    driver.unlink(b"", b"brief")
    driver.fork(b"", b"@four")
    driver.fork(b"@one", b"old")
    add(b"old", b"own", 2)
    driver.fork(b"old", b"@of-old")
    driver.clone(b"@three", b"brief", b"old", b"cloned")
    add(b"", b"recent", 3)
    return driver


def all_looks(volume):
    """Of every tree, with what its record says that a stream carries."""
    found = {}
    for kind in (Kind.MAIN, Kind.SNAPSHOT, Kind.BRANCH):
        branches = {tree.tree_id: tree.name for tree in snapshots.records(volume, Kind.BRANCH)}
        for record in snapshots.records(volume, kind):
            more = (record.uuid, record.created_ns, record.flags, branches.get(record.source_id))
            seen = looks(volume.tree(kind, record.name))
            found[kind, record.name] = (seen, more if kind is Kind.SNAPSHOT else None)
    return found


def assert_same(root, tree):
    found, stack = {}, [(b".", root)]
    while stack:
        path, node = stack.pop()
        found[path] = (node.mode, digest_of(node.data), node.xattrs, node.stamps)
        stack += [
            ((path + b"/" + name).removeprefix(b"./"), child)
            for name, child in node.children.items()
        ]
    assert found == {
        path: (seen.mode, seen.digest, dict(seen.xattrs), seen.stamps)
        for path, seen in tree_state(tree).items()
    }
