"""Living with history: what holds space, what was lost, and purging a mistake."""

import os
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.failures import naming
from fusefs.jobs import Mappings, Steps, Turn

if TYPE_CHECKING:
    from fusefs.fs.history.deleted import DeletedPath
    from fusefs.fs.history.usage import PathUsage
    from fusefs.fs.records.catalog import TreeRecord


class DiskUsage(TypedDict):
    total: "PathUsage"
    entries: "list[PathUsage]"
    image_bytes: int
    used_bytes: int


class DeletedPaths(TypedDict):
    top: bytes
    found: "list[DeletedPath]"


class NamedTree(TypedDict):
    kind: str
    name: bytes


class PurgedPath(TypedDict):
    path: bytes
    trees: list[NamedTree]


class OtherName(TypedDict):
    path: bytes
    tree: NamedTree
    reason: str


class PurgePlan(TypedDict):
    paths: list[PurgedPath]
    file_count: int
    size_bytes: int
    others: list[OtherName]
    open_paths: list[bytes]
    nameless_count: int
    is_unfinished: bool | None  # Whether this purge was cut short before. None: it cannot be told.
    is_remote: bool


@command(Access.READ)
def disk_usage(
    context: Context, path: bytes, from_mount_point: bool, depth: int
) -> Steps[DiskUsage]:
    from fusefs.fs.history.usage import usage
    from fusefs.fs.history.versions import place_of

    yield Mappings()
    fs = context.fs
    with naming(os.fsdecode(path)):
        found = yield from usage(fs, place_of(fs, context.root(from_mount_point), path), depth)
    whole = fs.usage()
    return {
        "total": found[0],
        "entries": found[1:],
        "image_bytes": whole.image_bytes,
        "used_bytes": whole.used_bytes,
    }


@command(Access.READ)
def log_deleted(context: Context, path: bytes, from_mount_point: bool) -> Steps[DeletedPaths]:
    from fusefs.fs.history.deleted import deleted
    from fusefs.fs.history.versions import place_of

    with naming(os.fsdecode(path)):
        place = place_of(context.fs, context.root(from_mount_point), path)
        found = yield from deleted(context.fs, place)
    return {"top": place.path, "found": found}


@command(Access.READ)
def plan_purge(context: Context, paths: list[bytes], from_mount_point: bool) -> Steps[PurgePlan]:
    """The plan has each path as it lies in the trees, which is how `purge` takes it.

    The side files of databases follow the given paths.
    """
    from fusefs.fs.history.purge import doomed, survey, wiping

    yield Mappings()
    fs = context.fs
    wanted = doomed.paths_of(fs, context.root(from_mount_point), paths)
    found = survey.PurgeSurvey(fs, wanted, context.mount)
    yield from found.run()
    if found.side_files:
        wanted += sorted(found.side_files)
        found = survey.PurgeSurvey(fs, wanted, context.mount)
        yield from found.run()
    return {
        "paths": [{"path": it, "trees": list(map(_named, found.holders[it]))} for it in wanted],
        "file_count": found.file_count,
        "size_bytes": found.size_bytes,
        "others": [
            {"path": it.path, "tree": _named(it.tree), "reason": it.reason} for it in found.others
        ],
        "open_paths": found.open_paths,
        "nameless_count": found.nameless_count,
        "is_unfinished": wiping.is_unfinished(fs, wanted) if wiping.can_tell(fs) else None,
        "is_remote": fs.store.io.is_remote,
    }


@command(Access.WRITE)
def purge(context: Context, paths: list[bytes], may_be_missing: bool) -> Steps[list[NamedTree]]:
    """`wipe` must follow as a request of its own: the old trees stay until the kernel is told."""
    from fusefs.fs.history.purge import removal
    from fusefs.fs.tree.relative_paths import from_top

    yield Mappings()
    wanted = [from_top(path) for path in paths]
    changed = yield from removal.remove(
        context.fs, wanted, context.mount, may_be_missing=may_be_missing
    )
    return [_named(record) for record in changed]


@command(Access.WRITE, about_image=True)
def wipe(context: Context) -> Steps[None]:
    from fusefs.fs.history.purge import wiping

    yield Turn()
    yield from wiping.wipe(context.fs, context.mount)


def _named(record: "TreeRecord") -> NamedTree:
    return {"kind": record.kind.name.lower(), "name": record.name}
