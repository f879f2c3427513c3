"""The stream between a fork and its origin: from a state that both have to a newer one."""

from collections.abc import Iterator
from contextlib import contextmanager

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records.catalog import TreeRecord
from fusefs.fs.tree.draft import Draft
from fusefs.fs.tree.image import frozen
from fusefs.jobs import Steps
from fusefs.stream import receiver, sender
from fusefs.stream.errors import damaged


def send(fs: FileSystem, base: TreeRecord, state: TreeRecord) -> Steps[None]:
    with frozen(fs, base) as old, frozen(fs, state) as new:
        yield from sender.send(fs, new, old)


@contextmanager
def draft_of(fs: FileSystem, base: TreeRecord) -> Iterator[Draft]:
    with Draft(fs, FileTree(fs.batch, base)) as draft:
        assert draft.files  # It is made now, while the base is sure to be linked.
        yield draft


def build(fs: FileSystem, draft: Draft, uuid: bytes) -> Steps[None]:
    """It ends only after its input has, so a sender that has not said so has sent nothing."""
    source = receiver.Incoming()
    begin = receiver.check_begin((yield from source.take()))
    if (begin.uuid, begin.base_uuid) != (uuid, draft.base.record.uuid):
        raise damaged("it is not the one that was announced")
    yield from receiver.build(fs, source, begin, draft.files, draft.base)
    yield from source.require_end()
    fs.flush()
