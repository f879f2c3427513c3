"""Reading all of an image's trees at the cost of what each changes from the one before."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import groupby

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.records import items, roots
from fusefs.fs.records.catalog import Kind, TreeRecord
from fusefs.fs.tree.image import frozen
from fusefs.storage import NO_PAGE, BTree

Item = tuple[bytes, bytes]


def is_live(record: TreeRecord) -> bool:
    return record.kind in (Kind.MAIN, Kind.BRANCH)


def living(fs: FileSystem) -> list[FileTree]:
    branches = [fs.tree(it.kind, it.name) for it in fs.batch.catalog.records(Kind.BRANCH)]
    return [fs.main, *filter(None, branches)]


def every_tree(fs: FileSystem) -> list[TreeRecord]:
    """Like trees lie side by side: the main tree and its past, newest first, then each branch's."""

    def position(record: TreeRecord) -> tuple[int, bool, int]:
        if is_live(record):
            return record.tree_id, False, 0
        return record.source_id, True, -record.tree_id

    fs.flush()
    kinds = [kind for kind in Kind if kind is not Kind.DRAFT]
    return sorted((it for kind in kinds for it in fs.batch.catalog.records(kind)), key=position)


def in_turn(
    fs: FileSystem, records: Iterable[TreeRecord], first: BTree | None = None
) -> closing[Generator[tuple[BTree, FileTree], None, None]]:
    """Each tree that is still there, frozen, with the one before. Only those two are guarded."""

    def pairs() -> Generator[tuple[BTree, FileTree], None, None]:
        previous = first or fs.store.tree(NO_PAGE, roots.FILES)
        with ExitStack() as guards:
            for kind, name, *_ in records:
                fs.flush()
                if record := fs.batch.catalog.get(kind, name):
                    with guards.pop_all():
                        tree = guards.enter_context(frozen(fs, record))
                        yield previous, tree
                        previous = tree.stored

    return closing(pairs())


def new_items(previous: BTree, tree: BTree) -> Iterator[tuple[int, Iterator[Item]]]:
    """By inode: the items that `previous` lacks, or has with another value."""
    found = tree.items()
    if previous.root != NO_PAGE:
        found = ((key, value) for key, _, value in previous.differences(tree) if value)
    return groupby(found, lambda item: items.split_key(item[0])[0])


def label(record: TreeRecord) -> bytes:
    """Where a mount of the main tree shows it, with a slash at the end. A base shows nowhere."""
    folder = {Kind.SNAPSHOT: b".snapshots", Kind.BRANCH: b".branches"}.get(record.kind)
    return b"%s/%s/" % (folder, record.name) if folder else b""
