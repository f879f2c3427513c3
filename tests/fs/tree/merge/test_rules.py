"""Each rule of a merge, in both directions."""

import pytest

from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.merge import Side, lines, unsettled
from fusefs.jobs import finish

BASE = (
    "mkdir d; mkdir d/s; mkdir e; put a; put d/f; put d/s/g gee; put bin x^@; put h aitch;"
    "ln h e/h; put x.db db^@; put x.db-wal wal^@; symlink a link; touch d/s/g"
)
LABELS = b"mine", b"yours"

CLEAN = [  # Ours, theirs, and what gives the result from the base.
    ("edit a 1 X", "sed a 1 X", "edit a 1 X"),
    ("touch a", "rm a", "rm a"),
    ("rm d", "rm d/s", "rm d"),
    ("mv a b", "mv a b; edit b 1 X", "mv a b; edit b 1 X"),
    ("mv a b", "sed a 1 X", "mv a b; edit b 1 X"),
    ("mv a b; sed b 9 Y", "edit a 1 X", "mv a b; edit b 1 X; edit b 9 Y"),
    ("cp bin b; rm bin", "write bin y^@", "mv bin b; write b y^@"),
    ("mv d e/k", "sed d/f 1 X; put d/s/n", "mv d e/k; edit e/k/f 1 X; put e/k/s/n"),
    ("mv a a~; cp a~ a; edit a 9 Y", "edit a 1 X", "cp a a~; edit a 1 X; edit a 9 Y"),
    ("chmod 755 a; setfattr a p 1", "sed a 1 X", "chmod 755 a; setfattr a p 1; edit a 1 X"),
    ("setfattr d p 1", "setfattr d q 2", "setfattr d p 1; setfattr d q 2"),
    ("mkdir n; put n/a", "mkdir n; put n/b; put n/a", "mkdir n; put n/a; put n/b"),
    ("ln a b", "edit a 1 X", "ln a b; edit a 1 X"),
    ("rm h", "mv e/h e/i", "rm h; mv e/h e/i"),
    ("mv a t; mv bin a; mv t bin", "edit a 1 X", "edit a 1 X; mv a t; mv bin a; mv t bin"),
    ("mv d/s s; mv d s/d", "put d/n", "put d/n; mv d/s s; mv d s/d"),
    ("put x.db-shm 1^@", "write x.db-wal more^@; put x.db-shm 2^@", None),
    ("rm link; symlink a l", "mv link l", "mv link l"),
    ("mkdir k; cp d/s/g k/g; touch k/g; rm d/s", "put d/s/n", "mv d/s k; put k/n"),
    ("mv link l", "rm link; symlink b link", "rm link; symlink b l"),
]
CONFLICTS = [
    ("edit a 1 X", "sed a 1 Y", "a", "contents"),
    ("edit a 1 X", "edit a 2 Y", "a", "contents"),
    ("write bin y^@", "write bin z^@", "bin", "contents"),
    ("put n 1", "put n 2", "n", "contents"),
    ("rm a; symlink b a", "edit a 1 X", "a", "contents"),
    ("sed h 0 X", "edit h 0 Y", None, "contents"),
    ("chmod 700 a", "chmod 755 a", "a", "attributes"),
    ("rm a", "edit a 1 X", "a", "deleted"),
    ("rm d", "edit d/s/g 0 X", "d/s/g", "deleted"),
    ("rm d", "put d/s/n", "d/s/n", "deleted"),
    ("rm a", "mv a b", None, "deleted"),
    ("mv a b", "mv a c", None, "renamed"),
    ("mv a n", "mv bin n", "n", "name"),
    ("mkdir n; put n/a", "put n", "n", "name"),
    ("mv d e/d", "mv e d/e", None, "cycle"),
    ("write x.db new^@", "write x.db-wal more^@", "x.db", "database"),
]


@pytest.mark.parametrize(("ours", "theirs", "both"), CLEAN)
def test_both_happen(bench, ours, theirs, both):
    base = bench.fork(None, BASE)
    sides = bench.fork(base, ours), bench.fork(base, theirs)
    for one, other in (sides, sides[::-1]):
        plan, result = bench.merge(base, one, other)
        assert not plan.conflicts
        assert result.state() == bench.fork(base, both or theirs).state()


@pytest.mark.parametrize(("ours", "theirs", "path", "kind"), CONFLICTS)
def test_a_conflict_takes_a_side_or_is_left_to_settle(bench, ours, theirs, path, kind):
    base = bench.fork(None, BASE)
    sides = bench.fork(base, ours), bench.fork(base, theirs)
    for one, other in (sides, sides[::-1]):
        for side, winner in zip(Side, (one, other), strict=True):
            plan, result = bench.merge(base, one, other, prefer=side)
            assert kind in [conflict.kind for conflict in plan.conflicts]
            assert not path or [it.path.decode() for it in plan.conflicts] == [path]
            assert result.state().items() <= winner.state().items()
            assert "rm d" in ours or result.state() == winner.state()
        _, result = bench.merge(base, one, other, labels=LABELS)
        bench.driver.flush()
        assert finish(unsettled(*(ImageTree(bench.driver.tree(it.tree)) for it in (other, result))))


def test_a_conflict_says_what_each_side_did(bench):
    base = bench.fork(None, BASE)
    ours = bench.fork(base, "mv a b; edit b 1 X; rm e")
    plan, _ = bench.merge(base, ours, bench.fork(base, "rm a; put e/n new"))
    assert plan.conflicts == [
        (b"b", "deleted", "changed it and renamed it to b", "deleted it"),
        (b"e/n", "deleted", "deleted e, which holds it", "added it"),
    ]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("edit a 1 X", "edit a 9 Y"), ("chmod 755 a", "edit a 1 X"), ("mv d k", "put d/n")],
)
def test_a_strict_merge_joins_no_two_changes_of_a_file(bench, ours, theirs):
    base = bench.fork(None, BASE)
    sides = bench.fork(base, ours), bench.fork(base, theirs)
    assert bench.merge(base, *sides, strict=True)[0].conflicts
    assert bench.merge(base, *sides[::-1], strict=True)[0].conflicts
    assert not bench.merge(base, sides[0], bench.fork(base, ours), strict=True)[0].conflicts


def test_text_is_a_conflict_past_its_limit_or_if_lines_are_not_merged(bench, monkeypatch):
    base = bench.fork(None, BASE)
    sides = bench.fork(base, "edit a 1 X"), bench.fork(base, "edit a 9 Y")
    assert bench.merge(base, *sides, lines=False)[0].conflicts
    bench.driver.write(sides[0].tree, b"a", 100, b"x\n" * (lines.MAX_TEXT_BYTES // 2))
    assert bench.merge(base, *sides)[0].conflicts
