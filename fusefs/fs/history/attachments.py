"""An origin's side of its forks: attaching and detaching them, and the states that they hold.

A fork is a guest of the store. Its record in the catalog is one reference, to the root that it
rests on. That is its base too, until a push or a pull records another.
"""

import errno

from fusefs.fs.batch.costs import LEAF_BYTES
from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import bases, forking, snapshots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.records.limits import refuse
from fusefs.fs.tree import sharing
from fusefs.quoting import printable
from fusefs.storage import Feature, Reserve


def _allow(fs: FileSystem) -> None:
    """Give the image what attachments need. A file's forks read it beside its writer."""
    needed = Feature.ATTACHED | Feature.BASES | (0 if fs.store.io.is_remote else Feature.READERS)
    if needed not in Feature(fs.store.header.features):
        fs.store.upgrade(only=needed.value)


def attach(fs: FileSystem, name: bytes, identity: bytes, source: FileTree) -> TreeRecord:
    """The same fork may ask again, and gets the same answer."""
    forking.refuse_as_origin(fs)
    snapshots.check_name(Kind.FORK, name)
    if len(identity) != 16:
        raise refuse(errno.EINVAL, "a fork's identity has 16 bytes")
    record = fs.batch.catalog.get(Kind.FORK, name)
    if record and record.uuid != identity:
        problem = f"it has a fork named '{printable(name)}' already"
        raise refuse(errno.EEXIST, f"{problem}: choose another name, or use `fusefs fork delete`")
    if record is None:
        sharing.prepare(fs, Reserve.ALL, [source])
        try:
            with fs.store.guests.attaching() as (guest, transaction):
                _allow(fs)
                record = sharing.share(fs, transaction, source.record, Kind.FORK, name)
                fs.batch.catalog.take_number()  # The next id is for what a pull is offered.
                record = record._replace(uuid=identity, source_id=guest)
                fs.batch.catalog.update(transaction, {record.key: record})
        except OSError as error:
            if error.errno != errno.EUSERS:
                raise
            problem = f"it has all the forks that it allows ({fs.store.guests.cap:,})"
            remedy = "see `fusefs fork list`, and delete those that were abandoned"
            raise refuse(errno.EUSERS, f"{problem}: {remedy}") from None
    fs.commit()
    return record


def find(fs: FileSystem, name: bytes, identity: bytes | None) -> TreeRecord | None:
    snapshots.check_name(Kind.FORK, name)
    record = fs.batch.catalog.get(Kind.FORK, name)
    return record if record and identity in (None, record.uuid) else None


def detach(fs: FileSystem, fork: TreeRecord) -> None:
    """What it alone held goes to the recycler."""
    fs.store.guests.sync(fork.source_id, fs.sync)
    doomed = [fork, *bases.of_trees(fs, [fork.tree_id])]
    fs.prepare(LEAF_BYTES * len(doomed), Reserve.NONE)
    with fs.store.guests.detaching(fork.source_id) as transaction:
        fs.batch.catalog.update(transaction, {record.key: None for record in doomed})
    fs.refresh_trees()
    fs.commit()
