"""The first state of a fork, and its last: resting on an origin, and standing alone."""

import errno
import os
import stat
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases
from fusefs.fs.origin import Origin
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Catalog, Kind, TreeRecord
from fusefs.fs.records.inode import ROOT, Inode, now_ns
from fusefs.fs.records.limits import refuse
from fusefs.fs.records.origin import MAX_HINT_BYTES, ORIGIN_KEY, OriginRecord
from fusefs.fs.tree.image import Locator, frozen
from fusefs.storage import FOREIGN, BTreeWriter, Filler, ForeignBlocks, Progress, Reserve, Store
from fusefs.storage.errors import OriginError

_PATIENCE_SECONDS = 5


def origin_of(fs: FileSystem) -> Origin:
    if not fs.origin:
        raise refuse(errno.EINVAL, "it is not a fork: make one with `fusefs fork create`")
    return fs.origin


def refuse_as_origin(fs: FileSystem) -> None:
    if fs.origin:
        problem = "it is a fork itself: fork its origin, or run `fusefs fork fill` on it first"
        raise refuse(errno.ENOTSUP, problem)


def start(store: Store, origin: FileSystem, holder: TreeRecord, hint: bytes) -> None:
    """Give a new store the tree that a frozen record of the origin keeps."""
    uuid, key = origin.store.header.uuid, origin.store.master_key
    facts = OriginRecord(
        uuid, holder.root, holder.uuid, holder.kind, key, holder.name, hint[:MAX_HINT_BYTES]
    )
    store.become_fork()
    store.rest_on(ForeignBlocks(lambda: origin.store))
    catalog, root, time_ns = Catalog(store), holder.root | FOREIGN, now_ns()
    catalog.next_number = origin.batch.catalog.next_number
    with store.transaction() as transaction:
        writer = BTreeWriter(transaction, root, roots.FILES)
        writer.shadow_path(items.prefix(ROOT, items.INODE))  # It then mounts with no origin.
        main = TreeRecord(Kind.MAIN, b"", writer.root, 0, holder.files, time_ns, os.urandom(16))
        first = main._replace(
            kind=Kind.ORIGIN, root=root, tree_id=catalog.take_number(), uuid=holder.uuid
        )
        catalog.update(transaction, {main.key: main, first.key: first})
        BTreeWriter.at_root(transaction, roots.CATALOG).update({ORIGIN_KEY: facts.encode()})


def fill(fs: FileSystem) -> Generator[Progress, None, int]:
    """Copy in all that the trees need of the origin, and forget it. Return the bytes copied."""
    filler = Filler(fs.store, roots.FILES, lambda: _wait_for_readers(fs))
    while not (yield from _is_whole(fs, filler)):
        for copying in (
            lambda: filler.copy_nodes(roots.CATALOG),
            lambda: filler.copy_data(_needed_roots(fs)),
        ):
            for progress in fs.between_batches(copying):
                fs.refresh_trees()  # A tree's root may have been copied.
                yield progress
    doomed = [record.key for record in _shared_with_origin(fs)]
    fs.prepare(LEAF_BYTES * (len(doomed) + 1), Reserve.NONE)
    with fs.store.transaction() as transaction:
        fs.batch.catalog.update(transaction, dict.fromkeys([*doomed, ORIGIN_KEY]))
    fs.refresh_trees()
    fs.store.rest_on(None)
    if fs.origin:
        fs.origin.release()
    fs.origin = None
    fs.checkpoint()
    return filler.copied_bytes


def changed_files(fs: FileSystem, first: TreeRecord) -> Generator[None, None, list[bytes]]:
    """The paths in the main tree, less folders, that are newer than its first state.

    It reads only the fork's own nodes, which hold each changed inode and the folders above it.
    """
    found = []
    with frozen(fs, fs.main) as main:
        locator = Locator(main)
        for leaf in Filler(fs.store, roots.FILES, lambda: iter(())).own_leaves(main.record.root):
            for key, value in zip(leaf.keys, leaf.values, strict=True):
                number, kind, _ = items.split_key(key)
                if kind != items.INODE or stat.S_ISDIR((inode := Inode.decode(number, value)).mode):
                    continue
                if number > first.tree_id or inode.ctime_ns >= first.created_ns:
                    try:
                        found += locator.paths(number)
                    except OriginError:  # Its other hard links are known only there.
                        found += [locator.path((inode.parent, inode.name))] if inode.parent else []
            yield
    return sorted(found)


def _shared_with_origin(fs: FileSystem) -> list[TreeRecord]:
    """The trees that serve only to push and pull."""
    found = [*chain(*map(fs.batch.catalog.records, (Kind.ORIGIN, Kind.SENT)))]
    return [*found, *bases.of_trees(fs, {record.tree_id for record in found})]


def _needed_roots(fs: FileSystem) -> list[int]:
    fs.flush()
    records = chain(*map(fs.batch.catalog.records, Kind))
    doomed = set(_shared_with_origin(fs))
    return [record.root for record in records if record not in doomed]


def _is_whole(fs: FileSystem, filler: Filler) -> Generator[Progress, None, bool]:
    """With no reader of an older state, trees with no foreign link can gain none."""
    for _ in _wait_for_readers(fs):
        yield Progress(filler.copied_bytes, 0)
    with ExitStack() as guards:
        for root in (needed := _needed_roots(fs)):
            guards.enter_context(fs.store.guard(root))
        return (yield from filler.is_whole(needed))


def _wait_for_readers(fs: FileSystem) -> Iterator[None]:
    """One that has paused would find the same data under another name."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while fs.store.has_paused_readers or fs.has_users():
        if time.monotonic() > deadline:
            problem = "a send, export, push or diff is reading: run it again afterwards"
            raise refuse(errno.EBUSY, problem)
        yield
