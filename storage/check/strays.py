"""Making a new branch in place of a lost one, from the subtrees that it left behind."""

from collections import Counter
from itertools import groupby

from fusefs.storage.check.inventory import Inventory
from fusefs.storage.check.walk import Gap, Shape
from fusefs.storage.page_id import NO_PAGE, PageId
from fusefs.storage.trees.tree_node import MAX_NODE_BYTES, TreeNode, link_to

Stray = tuple[PageId, Shape]


def graft(gap: Gap, strays: list[Stray], inventory: Inventory) -> PageId:
    """Return a subtree that fits the gap, or NO_PAGE. The strays that it uses leave the list."""
    chosen = _choose(gap, strays)
    if not chosen:
        return NO_PAGE
    strays[:] = (Counter(strays) - Counter(chosen)).elements()
    if gap.level is None and len(chosen) == 1:
        return chosen[0][0]
    level = gap.level or 1 + max(shape.level for _, shape in chosen)
    if gap.level is None and len(_node_loads(chosen)) > 1:  # The level below is lost too.
        level += 1
    return _branch(gap.owner, level, chosen, inventory)


def _choose(gap: Gap, strays: list[Stray]) -> list[Stray]:
    """Those that belong in the gap, in order. Of two that start alike, the newer wins."""
    fitting = [
        (page_id, shape)
        for page_id, shape in strays
        if shape.owner == gap.owner
        and (gap.level is None or shape.level < gap.level)
        and gap.low <= shape.first <= shape.last < gap.high
    ]
    chosen: list[Stray] = []
    for stray in sorted(fitting, key=lambda stray: (stray[1].first, -stray[1].level, -stray[0])):
        if not chosen or chosen[-1][1].last < stray[1].first:
            chosen.append(stray)
    return chosen


def _branch(owner: int, level: int, strays: list[Stray], inventory: Inventory) -> PageId:
    children: list[tuple[bytes, PageId]] = []
    for is_child, group in groupby(strays, lambda stray: stray[1].level == level - 1):
        run = list(group)
        if is_child:
            children += [(shape.first, page_id) for page_id, shape in run]
        else:  # Their parents are lost too.
            children += [
                (part[0][1].first, _branch(owner, level - 1, part, inventory))
                for part in _node_loads(run)
            ]
    node = TreeNode(owner, level, [], [])
    for at, (key, page_id) in enumerate(children):
        node.splice(at, at, [key if at else b""], [link_to(page_id)])
        if node.size_bytes > MAX_NODE_BYTES:
            node.splice(at, at + 1, [], [])
            break
    return inventory.add_node(node)


def _node_loads(strays: list[Stray]) -> list[list[Stray]]:
    """Cut a run of subtrees into parts whose links fit one node."""
    parts: list[list[Stray]] = []
    room_bytes = 0
    for stray in strays:
        size_bytes = TreeNode(0, 0, [stray[1].first], [link_to(stray[0])]).size_bytes
        if size_bytes > room_bytes:
            parts.append([])
            room_bytes = MAX_NODE_BYTES
        parts[-1].append(stray)
        room_bytes -= size_bytes
    return parts
