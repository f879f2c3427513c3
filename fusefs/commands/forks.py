"""What is asked of a fork about its origin."""

import os
from typing import TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Steps, Turn


class Filled(TypedDict):
    copied_bytes: int
    origin: bytes
    attached_as: bytes | None
    identity: bytes
    master_key: str
    uuid: bytes  # Of the image.
    states: list[bytes]  # The UUIDs of those that it may have in common with the origin.


@command(Access.WRITE, about_image=True)
def fill_fork(context: Context) -> Steps[Filled]:
    from fusefs.fs.history import forking, pulling
    from fusefs.fs.records.catalog import Kind

    yield Turn()
    origin = forking.origin_of(context.fs)
    location = origin.location()
    states = [pulling.twin(context.fs), *context.fs.batch.catalog.records(Kind.SENT)]
    return {
        "copied_bytes": (yield from forking.fill(context.fs)),
        "origin": os.fsencode(location),
        "attached_as": origin.name if origin.is_attached else None,
        "identity": origin.identity,
        "master_key": str(origin.passphrase()),
        "uuid": context.fs.store.header.uuid,
        "states": [record.uuid for record in states],
    }


@command(Access.READ, about_image=True)
def list_changed(context: Context) -> Steps[list[bytes]]:
    from fusefs.fs.history import forking

    yield Mappings()
    return (yield from forking.changed_files(context.fs, forking.origin_of(context.fs).start))


@command(Access.READ, about_image=True)
def name_origin(context: Context, location: bytes) -> bool:
    """Tell a daemon where its fork's origin is. False if it serves no fork."""
    from fusefs.origins import absolute, refuse_within

    if origin := context.fs.origin:
        if mount_point := context.mount.describe().get("mount_point"):
            refuse_within(absolute(os.fsdecode(location)), os.fsdecode(mount_point))
        origin.move_to(os.fsdecode(location))
    return bool(origin)
