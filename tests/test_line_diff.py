"""Comparing lines: the edits are right, the fewest where that is cheap, and cheap always."""

import random

import pytest

from fusefs import line_diff
from fusefs.jobs import finish
from fusefs.line_diff import line_edits


def edited_lines(old, new):
    """How many, once the edits are seen to lead from one text to the other."""
    made, done, edits = [], 0, finish(line_edits(old, new))
    for edit in edits:
        assert edit.old_start > done or edit is edits[0]
        made += old[done : edit.old_start] + new[edit.new_start : edit.new_end]
        done = edit.old_end
    assert made + old[done:] == new
    return sum(edit.old_end - edit.old_start + edit.new_end - edit.new_start for edit in edits)


def fewest(old, new):
    row = [0] * (len(new) + 1)
    for line in old:
        above, row = row, [0]
        for at, other in enumerate(new):
            row.append(above[at] + 1 if line == other else max(above[at + 1], row[-1]))
    return len(old) + len(new) - 2 * row[-1]


def lines(rng, count, kinds):
    return [b"%d\n" % rng.randrange(kinds) for _ in range(count)]


def test_short_texts_get_the_fewest_edits():
    rng = random.Random(0)
    for _ in range(1000):
        old, new = (lines(rng, rng.randrange(20), rng.choice((1, 2, 3, 9))) for _ in range(2))
        assert edited_lines(old, new) == fewest(old, new), (old, new)


def test_a_long_insertion_among_few_distinct_lines_is_found():
    rng = random.Random(0)
    old = lines(rng, 3000, 3)
    assert edited_lines(old, old[:100] + lines(rng, 1500, 3) + old[100:]) == 1500


HARD = {
    "alike": lambda rng, n: ([b"a"] * n, [b"a"] * (n // 2)),
    "halves": lambda rng, n: ([b"a"] * n + [b"b"] * n, [b"b"] * n + [b"a"] * n),
    "periodic": lambda rng, n: ([b"a", b"b"] * n, [b"a", b"a", b"b"] * n),
    "few": lambda rng, n: (lines(rng, n, 2), lines(rng, n, 2)),
    "shuffled": lambda rng, n: (lines(rng, n, n), lines(rng, n, n)),
}


@pytest.mark.parametrize("kind", HARD)
def test_the_work_follows_the_length(kind, monkeypatch):
    search, budgets = line_diff._search, []
    monkeypatch.setattr(
        line_diff, "_search", lambda *args: budgets.append(args[-1]) or search(*args)
    )
    old, new = HARD[kind](random.Random(0), 2000)
    edited_lines(old, new)
    assert sum(budgets) < 300 * (len(old) + len(new))
