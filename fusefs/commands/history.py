"""The past of single paths, which start at the main tree's root or at the mount point."""

import os
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Steps

if TYPE_CHECKING:
    from fusefs.fs.history.versions import PathVersion


class RestoredPath(TypedDict):
    path: bytes
    snapshot: bytes
    is_needed: bool
    existed: bool


class Restoration(TypedDict):
    kept_as: bytes | None
    branch: bytes | None
    warnings: list[str]
    paths: list[RestoredPath]


@command(Access.READ)
def log(context: Context, path: bytes, from_mount_point: bool) -> "Steps[list[PathVersion]]":
    from fusefs.fs.history import versions

    fs, root = context.fs, context.root(from_mount_point)
    with naming(os.fsdecode(path)):
        return (yield from versions.log(fs, versions.place_of(fs, root, path)))


@command(Access.WRITE)
def restore(
    context: Context,
    paths: list[bytes],
    snapshot: bytes | None,
    from_mount_point: bool,
    touch: bool = False,
) -> Steps[Restoration]:
    from fusefs.fs.history import restore as restoring
    from fusefs.fs.records.catalog import Kind

    yield Mappings()
    fs, mount = context.fs, context.mount
    plans = yield from restoring.plan(fs, context.root(from_mount_point), paths, snapshot)
    tree = plans[0].place.tree
    kept_as, warnings = yield from restoring.restore(fs, plans, mount, touch=touch)
    return {
        "kept_as": kept_as or None,
        "branch": tree.name if tree.kind is Kind.BRANCH else None,
        "warnings": warnings,
        "paths": [
            {
                "path": planned.place.path,
                "snapshot": planned.source.name,
                "is_needed": planned.is_needed,
                "existed": planned.existed,
            }
            for planned in plans
        ],
    }
