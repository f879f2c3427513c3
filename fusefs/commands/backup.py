"""The two ends of a backup. What passes between them is the stream of `send --all`."""

import errno
from collections.abc import Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.trees import delete_all
from fusefs.jobs import Mappings, Steps
from fusefs.quoting import printable
from fusefs.storage import Progress

if TYPE_CHECKING:
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.file_system import FileSystem


class ImageInventory(TypedDict):
    uuid: bytes
    header: bytes  # As `describe_sender` gives it.
    settings: dict[str, str]
    snapshots: list[tuple[bytes, bytes, int]]  # The name, identity and time of each.
    automatic: list[bytes]  # The names of those. A mark is so only in the image that received it.
    is_empty: bool
    has_own_work: bool  # Not if the main tree is as a backup left it.
    is_mounted: bool


class Digests(TypedDict):
    snapshots: list[tuple[bytes, bytes, int]]  # The name, identity and digest of each.
    living: list[tuple[bytes, int]]  # By name. The main tree's is empty.


class Sent(TypedDict):
    names: list[bytes]  # Of the snapshots.
    marks: list[bytes] | None  # The names of those that stand for the present, if all are stored.
    digests: Digests | None
    warnings: list[str]


@command(Access.READ, about_image=True)
def take_inventory(context: Context) -> Steps[ImageInventory]:
    from fusefs.fs.history import lazy, lineage, retention, snapshots
    from fusefs.fs.records.catalog import Kind
    from fusefs.storage.sealing import describe_sender

    fs = context.fs
    for tree in lineage.living(fs):  # Before a backup makes or marks anything.
        lazy.require_whole(fs, tree)
    has_own_work = yield from retention.has_own_work(fs, fs.main)
    taken, branches = (snapshots.records(fs, kind) for kind in (Kind.SNAPSHOT, Kind.BRANCH))
    return {
        "uuid": fs.store.header.uuid,
        "header": describe_sender(fs.store.header, fs.store.storing),
        "settings": fs.settings(),
        "snapshots": [(it.name, it.uuid, it.created_ns) for it in taken],
        "automatic": [it.name for it in taken if it.is_automatic],
        "is_empty": not (taken or branches) and fs.main.files == 1,
        "has_own_work": has_own_work,
        "is_mounted": context.mount.is_mounted,
    }


@command(Access.WRITE_IF_POSSIBLE, about_image=True)
def take_marks(context: Context, prefix: bytes, held: list[tuple[bytes, bytes, int]]) -> None:
    """`held` are the backup's snapshots. An image that is full or read-only does without marks."""
    from fusefs.fs.history import snapshots
    from fusefs.storage.errors import is_no_space
    from fusefs.stream import marks

    fs, arrived = context.fs, {uuid for _, uuid, _ in held}
    _check_identities(fs, held)  # Before a mark that a purge has changed is dropped.
    if not fs.writable or fs.failure:
        return
    try:
        marks.take(fs, prefix, {name for name, _, _ in held})
    except OSError as error:
        if not is_no_space(error):
            raise
    kept = [it for it in marks.of_prefix(fs, prefix) if it.uuid in arrived]
    kept += filter(None, (marks.current(fs, prefix, tree) for tree in snapshots.living(fs)))
    drop_marks.function(context, prefix, [it.name for it in kept])
    fs.commit()


@command(Access.WRITE_IF_POSSIBLE, about_image=True)
def drop_marks(context: Context, prefix: bytes, kept: list[bytes]) -> None:
    """Never one that was received, which may be the only copy."""
    from fusefs.fs.history import snapshots
    from fusefs.stream import marks

    fs = context.fs
    old = [it for it in marks.of_prefix(fs, prefix) if not (it.name in kept or it.is_automatic)]
    trees = (snapshots.open_tree(fs, it.kind, it.name) for it in old)
    idle = [it.name for it in trees if not (fs.is_in_use(it) or context.mount.is_busy(it))]
    if prefix and idle and fs.writable and not fs.failure:
        delete_all(context, "snapshot", idle)


@command(Access.READ, about_image=True)
def send_backup(
    context: Context, prefix: bytes, held: list[tuple[bytes, bytes, int]], verify: bool
) -> Steps[Sent]:
    """Output the records of all that the backup lacks. With `verify`, digest all the trees."""
    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import AUTOMATIC, Kind, TreeRecord
    from fusefs.fs.tree.image import frozen
    from fusefs.stream import history_sender, marks
    from fusefs.stream.following import names_for

    yield Mappings()
    fs, warnings = context.fs, []
    take_marks.function(context, prefix, held)
    with ExitStack() as stack:

        def hold(record: TreeRecord) -> FileTree:
            return stack.enter_context(frozen(fs, record))

        present = history_sender.Present(fs, stack, with_bases=True)
        stored = snapshots.records(fs, Kind.SNAPSHOT)
        opened = [snapshots.open_tree(fs, Kind.SNAPSHOT, it.name) for it in stored]
        stack.enter_context(fs.using(*opened))
        found = [marks.current(fs, prefix, tree.record) for tree in present.living]
        there, uuids = {name for name, _, _ in held}, {uuid for _, uuid, _ in held}
        names, trees = there | {it.name for it in stored}, []
        for record in stored:
            name = record.name
            if name in there and record.uuid not in uuids:
                name = next(it for it in names_for(name, names) if it not in names)
                names.add(name)
                old, new = printable(record.name), printable(name)
                warnings.append(f"the backup has another snapshot '{old}', so this one is '{new}'")
            flags = record.flags | AUTOMATIC * marks.is_mark(name)
            trees.append(hold(record._replace(name=name, flags=flags)))
        for line, (tree, mark) in enumerate(zip(present.living, found, strict=True)):
            if not mark:
                record = yield from marks.stand_in(fs, prefix, names, tree, line)
                names.add(record.name)
                if all(record.uuid != it.record.uuid for it in trees):
                    trees.append(hold(record._replace(flags=AUTOMATIC)))
        shared = [tree for tree in trees if tree.record.uuid in uuids]
        lacking = [tree for tree in trees if tree.record.uuid not in uuids]
        yield from history_sender.send_trees(fs, shared, lacking, present, None)
        digests = (yield from _digests(trees, present.living)) if verify else None
    return {
        "names": [tree.name for tree in lacking],
        "marks": [it.name for it in found if it] if all(found) else None,
        "digests": digests,
        "warnings": warnings,
    }


@command(Access.READ, about_image=True)
def read_back(context: Context, uuids: list[bytes]) -> Steps[Digests]:
    """Digest those of these snapshots that are here, in this order, and the living trees."""
    from fusefs.fs.history import snapshots
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.image import frozen

    fs = context.fs
    here = {it.uuid: it for it in snapshots.records(fs, Kind.SNAPSHOT)}
    with ExitStack() as stack:
        taken, living = (
            [stack.enter_context(frozen(fs, it)) for it in records]
            for records in ([here[uuid] for uuid in uuids if uuid in here], snapshots.living(fs))
        )
        return (yield from _digests(taken, living))


def _check_identities(fs: "FileSystem", held: list[tuple[bytes, bytes, int]]) -> None:
    """To send it again would bring back what was purged there, or leave there what was here."""
    from fusefs.fs.records.catalog import Kind

    theirs = {(name, created_ns): uuid for name, uuid, created_ns in held}
    for own in fs.batch.catalog.records(Kind.SNAPSHOT):
        if theirs.get((own.name, own.created_ns), own.uuid) != own.uuid:
            raise OSError(
                errno.ESTALE,
                f"snapshot '{printable(own.name)}' was changed by a purge or a repair in only one "
                "of the images: run the same purge on the other, or back up to a new image",
            )


def _digests(taken: "list[FileTree]", living: "list[FileTree]") -> Steps[Digests]:
    from fusefs.fs.records.catalog import Kind
    from fusefs.fs.tree.copy import in_steps
    from fusefs.stream.digests import Digester
    from fusefs.stream.scratch import open_scratch

    found: Digests = {"snapshots": [], "living": []}

    def work(digester: Digester) -> Iterable[int]:
        for tree in taken:
            digest = yield from digester.digest(tree)
            found["snapshots"].append((tree.name, tree.record.uuid, digest))
        for tree in living:
            name = b"" if tree.kind is Kind.MAIN else tree.name
            found["living"].append((name, (yield from digester.digest(tree))))

    with open_scratch() as scratch:
        for done_bytes in in_steps(work(Digester(scratch))):
            yield Progress(done_bytes, 0)
    return found
