"""Merging one file: its names, its attributes and its data, each on its own."""

import stat
from collections.abc import Generator

from fusefs.fs.records import acl
from fusefs.fs.tree.merge import lines
from fusefs.fs.tree.merge.outcome import Decision, Outcome
from fusefs.fs.tree.merge.plan import Attributes, Side
from fusefs.fs.tree.merge.sides import Work, data_differs


def merge_file(outcome: Outcome, file: int) -> Work:
    base, ours, theirs = outcome.base, outcome.ours, outcome.theirs
    old, mine, other = base.node(file), ours.node(file), theirs.node(file)
    we, they = ours.did(file), theirs.did(file)
    if not (mine and other):
        _merge_absence(outcome, file)
        return
    is_retyped = old and len({stat.S_IFMT(it.mode) for it in (old, mine, other)}) > 1
    is_split = (file in ours.split and they.data) or (file in theirs.split and we.data)
    if any(we) and any(they):
        if (yield from is_agreed(outcome, file)):
            return
        if outcome.rules.strict or is_split or (is_retyped and any(we[:2]) and any(they[:2])):
            outcome.take(file, outcome.winner)
            is_data = we.data and they.data
            outcome.conflict(file, "contents", shown=Side.THEIRS if is_data else b"")
            return
    decision = outcome.decision(file)
    if old and old.mtime_ns == mine.mtime_ns and not we.data:
        decision.mtime_ns = other.mtime_ns
    if they.data and not we.data:
        decision.data, decision.mtime_ns = Side.THEIRS, other.mtime_ns
    elif they.data and (yield from data_differs(ours, file, theirs)):
        yield from _merge_data(outcome, file, decision)
    _merge_attributes(outcome, file, decision)
    _merge_places(outcome, file, decision)


def is_agreed(outcome: Outcome, file: int) -> Generator[None, None, bool]:
    """Whether both sides have it the same."""
    ours, theirs = outcome.ours, outcome.theirs
    if ours.attributes(file) != theirs.attributes(file) or ours.places(file) != theirs.places(file):
        return False
    return not (yield from data_differs(ours, file, theirs))


def _merge_absence(outcome: Outcome, file: int) -> None:
    base, ours, theirs = outcome.base, outcome.ours, outcome.theirs
    holder = ours if ours.node(file) else theirs
    did = holder.did(file)
    is_changed = did.data or did.attributes or not holder.places(file) <= base.places(file)
    if not base.node(file):
        outcome.take(file, holder)
    elif not (holder.node(file) and is_changed):
        outcome.take(file, theirs if holder is ours else ours)
    else:
        outcome.take(file, outcome.winner)
        other = theirs.node(file)
        is_file = other and not other.is_directory
        outcome.conflict(file, "deleted", shown=Side.THEIRS if is_file else b"")


def _merge_data(outcome: Outcome, file: int, decision: Decision) -> Work:
    base, rules = outcome.base, outcome.rules
    old = mine = other = None
    if rules.lines:
        old = base.text(file) if base.node(file) else b""
        mine, other = outcome.ours.text(file), outcome.theirs.text(file)
    if old is None or mine is None or other is None:
        decision.data = outcome.winner.side
        outcome.conflict(file, "contents", shown=Side.THEIRS)
        return
    text, is_clean = yield from lines.merge_text(old, mine, other, rules.labels or rules.prefer)
    decision.data = Side.OURS if text == mine else Side.THEIRS if text == other else text
    if not is_clean:
        verb = "changed the same lines" if base.node(file) else "added it with other lines"
        outcome.conflict(file, "contents", (outcome.ours.describe(file), verb), shown=None)


def _merge_attributes(outcome: Outcome, file: int, decision: Decision) -> None:
    states = outcome.base, outcome.ours, outcome.theirs
    old, mine, other = (state.attributes(file) for state in states)
    if not (mine and other) or other in (old, mine):
        return
    is_disputed = False

    def pick(before: object, ours: object, theirs: object) -> Attributes:
        nonlocal is_disputed
        if theirs in (before, ours):
            return mine
        if ours == before:
            return other
        is_disputed = True
        return mine if outcome.winner is outcome.ours else other

    three = old, mine, other
    # An ACL holds the mode's bits too.
    access = pick(*(it and (it.permissions, it.xattrs.get(acl.ACCESS)) for it in three))
    owner = pick(old and old.owner, mine.owner, other.owner).owner
    xattrs = {}
    for name in sorted({*mine.xattrs, *other.xattrs}):
        source = (
            access if name == acl.ACCESS else pick(*(it and it.xattrs.get(name) for it in three))
        )
        if name in source.xattrs:
            xattrs[name] = source.xattrs[name]
    decision.attributes = Attributes(access.permissions, owner, xattrs)
    if is_disputed:
        outcome.conflict(file, "attributes")


def _merge_places(outcome: Outcome, file: int, decision: Decision) -> None:
    ours, theirs = outcome.ours, outcome.theirs
    old, mine, other = outcome.base.places(file), ours.places(file), theirs.places(file)
    decision.places = mine & other | (mine | other) - old
    is_edited = any(ours.did(file)[:2]) or any(theirs.did(file)[:2])
    if (old - mine - other and mine - old != other - old) or (is_edited and not decision.places):
        decision.places = outcome.winner.places(file)
        outcome.conflict(file, "renamed")
