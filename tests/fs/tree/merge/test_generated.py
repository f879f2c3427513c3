"""Seeded changes on both sides, judged by what holds of every merge."""

import random

import pytest

from fusefs.fs.tree.merge import Side
from tests.fs.tree.merge.workbench import scramble, seed_tree


def lines_of(state):
    return {line for _, data, *_ in state.values() for line in data.split(b"\n")}


@pytest.mark.sweep
@pytest.mark.parametrize("first", range(0, 120, 40))
def test_nothing_is_lost_and_the_direction_does_not_matter(bench, first):
    base, clean_count = seed_tree(bench), 0
    for seed in range(first, first + 40):
        rng = random.Random(seed)
        ours, theirs = bench.fork(base), bench.fork(base)
        scripts = seed, scramble(rng, ours, "O"), scramble(rng, theirs, "T")
        written = (lines_of(ours.state()) | lines_of(theirs.state())) - lines_of(base.state())
        plan, result = bench.merge(base, ours, theirs)
        back, mirrored = bench.merge(base, theirs, ours, prefer=Side.THEIRS)
        assert bool(plan.conflicts) == bool(back.conflicts), scripts
        if plan.conflicts:
            result = bench.merge(base, ours, theirs, labels=(b"a", b"b"))[1]
        else:
            clean_count += 1
            assert result.state() == mirrored.state(), scripts
        assert written <= lines_of(result.state()), scripts
        again, _ = bench.merge(theirs, result, theirs)
        assert again == ([], []), scripts
    assert 10 < clean_count < 40
