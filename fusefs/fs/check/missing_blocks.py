"""What a damaged image asks of another: its lost blocks, and where in its files they belong."""

from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

from fusefs.fs.check.inspection import Inspection
from fusefs.fs.check.patched_tree import PatchedTree
from fusefs.fs.records import items, roots
from fusefs.storage import NO_PAGE, BTree, PageId
from fusefs.storage.check import lost_blocks
from fusefs.storage.errors import DamageError

_STEP_ITEMS = 512
_MAX_USES = 32  # Of one block.
_MAX_VERSIONS = 8  # Of one file's path, and of its size and time.


class Use(NamedTuple):
    """An extent that links to a lost block, and how its file has looked in any tree."""

    paths: list[bytes]
    stamps: list[tuple[int, int]]  # Size and modification time.
    start: int
    end: int
    skip: int


class MissingBlock(NamedTuple):
    page_id: PageId
    checksum: int
    raw_bytes: int
    uses: list[Use]


def find_missing(inspection: Inspection, found: list[MissingBlock]) -> Iterator[None]:
    """Call once it has run. Nothing is listed if the image's maps are not safe to write by."""
    survey = inspection.survey
    lost = (yield from lost_blocks(survey)) if survey.can_heal else []
    if not lost:
        return
    records = sorted(inspection.records, key=lambda record: record.tree_id)
    trees = [BTree(survey.view.nodes, record.root, roots.FILES) for record in records]
    missing = {block.page_id: MissingBlock(*block, []) for block in lost}
    for number, extents in (yield from _extents_by_file(trees, missing)).items():
        paths, stamps = {}, {}
        for tree in trees:
            patched = PatchedTree(tree)
            if inode := patched.inode(number):
                paths[patched.path_of(number)] = stamps[inode.size, inode.mtime_ns] = True
            yield
        looks = list(paths)[-_MAX_VERSIONS:], list(stamps)[-_MAX_VERSIONS:]
        for start, end, page_id, skip in sorted(extents):
            if len(missing[page_id].uses) < _MAX_USES:
                missing[page_id].uses.append(Use(*looks, start, end, skip))
    found += missing.values()


def _extents_by_file(
    trees: list[BTree], missing: dict[PageId, MissingBlock]
) -> Generator[None, None, dict[int, set[items.Extent]]]:
    found = defaultdict(set)
    for index, tree in enumerate(trees):
        previous = trees[index - 1] if index else BTree(tree.source, NO_PAGE, roots.FILES)
        for count, (key, _, value) in enumerate(previous.differences(tree)):
            if value and value[0]:
                with suppress(DamageError):
                    if (extent := items.decode_extent(key, value)).page_id in missing:
                        found[items.split_key(key)[0]].add(extent)
            if not count % _STEP_ITEMS:
                yield
    return found
