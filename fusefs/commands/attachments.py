"""What is asked of an origin about its forks: to attach one, to list them, and to detach one."""

import errno
from typing import TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Steps
from fusefs.quoting import printable


class Attached(TypedDict):
    root: int
    files: int
    next_number: int
    warnings: list[str]


class ForkFacts(TypedDict):
    name: bytes
    created_ns: int
    files: int
    slot: int  # How many pushes and pulls it has made.
    held_bytes: int  # What deleting it alone would free.


@command(Access.WRITE, about_image=True)
def attach_fork(
    context: Context, name: bytes, identity: bytes, snapshot: bytes | None
) -> Steps[Attached]:
    from fusefs.fs.history import attachments, lazy

    yield Mappings()
    fs = context.fs
    source = context.snapshot(snapshot)
    features = fs.store.header.features
    record = attachments.attach(fs, name, identity, lazy.require_whole(fs, source))
    is_upgraded = fs.store.header.features != features
    return {
        "root": record.root,
        "files": record.files,
        "next_number": fs.batch.catalog.next_number,
        "warnings": ["the origin has had a fork attached now, so older versions refuse it"]
        * is_upgraded,
    }


@command(Access.WRITE, about_image=True)
def detach_fork(context: Context, name: bytes, identity: bytes | None) -> None:
    """A fork that gives its identity may ask twice."""
    from fusefs.fs.history import attachments

    if record := attachments.find(context.fs, name, identity):
        attachments.detach(context.fs, record)
    elif identity is None:
        problem = f"no fork is named '{printable(name)}': `fusefs fork list` shows them"
        raise OSError(errno.ENOENT, problem)


@command(Access.READ, about_image=True)
def list_forks(context: Context) -> Steps[list[ForkFacts]]:
    from fusefs.fs.history import attachments
    from fusefs.fs.history.held_space import exclusive_bytes
    from fusefs.fs.records.catalog import Kind

    fs = context.fs
    sizes = yield from exclusive_bytes(fs, Kind.FORK)
    return [
        ForkFacts(
            name=record.name,
            created_ns=record.created_ns,
            files=record.files,
            slot=fs.store.guests.last_slot(record.source_id),
            held_bytes=size_bytes,
        )
        for record, size_bytes in sizes.items()
        if attachments.find(fs, record.name, record.uuid)
    ]
