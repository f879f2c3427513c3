"""From three trees to a plan, at a cost that follows what the two sides changed."""

from collections.abc import Generator

from fusefs.fs.records.limits import INODE_BITS
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.merge import shape, units
from fusefs.fs.tree.merge.files import merge_file
from fusefs.fs.tree.merge.outcome import Decision, Outcome
from fusefs.fs.tree.merge.plan import FileChange, Plan, Rules, Side
from fusefs.fs.tree.merge.sides import SideTree, TreeById, Work, data_differs
from fusefs.jobs import paced


def merge(
    base: ImageTree, ours: ImageTree, theirs: ImageTree, rules: Rules | None = None
) -> Generator[None, None, Plan]:
    """What to do to ours, so that it has their changes too. Freeze the trees first."""
    return paced(_plan(TreeById(base), ours, theirs, rules or Rules()))


def _plan(
    base: TreeById, our_tree: ImageTree, their_tree: ImageTree, rules: Rules
) -> Generator[None, None, Plan]:
    ours, theirs = SideTree(Side.OURS, base, our_tree), SideTree(Side.THEIRS, base, their_tree)
    yield from theirs.match(None)
    yield from ours.match(theirs)
    for side, other in ((ours, theirs), (theirs, ours)):
        yield from side.match_copies(other)
    for side in (ours, theirs):
        yield from side.judge()
    outcome = Outcome(base, ours, theirs, rules)
    repositories = yield from units.find_repositories(outcome)
    databases = yield from units.find_databases(outcome)
    for top, members in repositories.items():
        yield from units.merge_repository(outcome, top, members)
    for database in databases:
        yield from units.merge_database(outcome, database)
    for file in theirs.touched:
        if file not in outcome.decisions:
            yield from merge_file(outcome, file)
        yield
    yield from shape.settle(outcome)
    if rules.strict:
        yield from _refuse_moved_work(outcome)
    yield from outcome.place_seconds()
    changes = []
    for file, decision in outcome.decisions.items():
        changes += yield from _change(outcome, file, decision)
        yield
    return Plan(changes, sorted(outcome.conflicts.values()))


def _refuse_moved_work(outcome: Outcome) -> Work:
    """Work in a folder that the other side moved conflicts. If the mover wins, it is dropped."""
    base, ours, theirs = outcome.base, outcome.ours, outcome.theirs
    overruled = []
    for side, other in ((ours, theirs), (theirs, ours)):
        if any(other.did(file).places and base.node(file) for file in other.touched):
            for file in side.changed():
                yield
                if any(other.did(file)) or file in outcome.disputed:
                    continue
                has_left = side.did(file).places and other.paths(file) != base.paths(file)
                if has_left or outcome.paths(file) not in ([], side.paths(file)):
                    deeds = side.describe(file), "renamed a folder that holds it"
                    outcome.conflict(file, "renamed", deeds if side is ours else deeds[::-1])
                    overruled += [file] * (other is outcome.winner)
    for file in overruled:
        outcome.take(file, outcome.winner)
        yield
    if overruled:
        outcome.forget_paths()
        yield from shape.settle(outcome)


def _change(
    outcome: Outcome, file: int, decision: Decision
) -> Generator[None, None, list[FileChange]]:
    ours, theirs = outcome.ours, outcome.theirs
    mine = ours.node(file)
    other = theirs.node((decision.data is Side.THEIRS and decision.origin) or file)
    data, attributes, mtime_ns = decision.data, decision.attributes, decision.mtime_ns
    if mine and data is Side.THEIRS and not (yield from data_differs(ours, file, theirs)):
        data = Side.OURS
    is_edited = data is not Side.OURS or attributes != ours.attributes(file)
    is_moved = decision.places != ours.places(file)
    is_timed = mine and mtime_ns not in (None, mine.mtime_ns)
    if not (attributes and (is_moved or (mine and (is_edited or is_timed)))):
        return []

    def key_of(file: int) -> int:
        return node.number if (node := ours.node(file)) else 8 << INODE_BITS | file

    links = frozenset((key_of(folder), name) for folder, name in decision.places)
    old, new = ours.paths(file), outcome.paths(file)
    key = key_of(file)
    return [
        FileChange(
            key, mine, other, links, old, new, is_moved, data, attributes, is_edited, mtime_ns
        )
    ]
