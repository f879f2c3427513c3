"""Checking the index of equal blocks. It may lack an entry, but none may be wrong."""

from collections.abc import Callable, Generator

from fusefs.storage.check.inventory import Held
from fusefs.storage.check.survey import Survey
from fusefs.storage.dedup import BY_BLOCK, BY_HASH, DEDUP_ROOT, fingerprint_for
from fusefs.storage.page_id import PageId
from fusefs.storage.pages.page_io import Buffer
from fusefs.storage.trees.btree import BTree
from fusefs.storage.trees.tree_node import PLAIN

_STEP_ITEMS = 16


def find_wrong_entries(survey: Survey) -> Generator[None, None, list[bytes]]:
    index = BTree(survey.view.nodes, survey.roots[DEDUP_ROOT], DEDUP_ROOT)
    if not index.root:
        return []
    fingerprint = fingerprint_for(survey.view.blocks.codec.cipher)
    wrong: dict[bytes, None] = {}
    for done, (key, value) in enumerate(index.items(), 1):  # BY_BLOCK sorts first.
        if key[:1] == BY_BLOCK and len(key) == 9:
            is_sound = _describes(survey, fingerprint, int.from_bytes(key[1:], "big"), value)
        else:
            twin = BY_BLOCK + value[1:]
            is_sound = key[:1] == BY_HASH and twin not in wrong
            is_sound = is_sound and index.get(twin) == PLAIN + key[1:]
        if not is_sound:
            wrong[key] = None
        if not done % _STEP_ITEMS:
            yield
    return list(wrong)


def _describes(
    survey: Survey, fingerprint: Callable[[Buffer], bytes], page_id: PageId, value: bytes
) -> bool:
    held, blocks = survey.inventory.holds(page_id), survey.view.blocks
    if held is not Held.DATA:
        return held is Held.RUINS  # Its entry goes when the block does.
    return value == PLAIN + fingerprint(blocks.read(page_id))
