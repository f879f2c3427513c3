"""Durations, and what a policy keeps when the clock misbehaves."""

import pytest

from fusefs.fs.records.policy import kept_by, parse_duration, parse_policy
from tests.fs.records.policies import HOUR, START, modelled


@pytest.mark.parametrize("jump_hours", [-400_000, -72, -3, 5, 24, 100_000])
def test_a_clock_that_jumps_and_is_mended_costs_no_snapshot(jump_hours):
    policy = parse_policy("hourly:6,daily:5")
    before = sorted(modelled(policy, [START + hour * HOUR for hour in range(200)]))
    wrong = [before[-1] + (jump_hours + hour) * HOUR for hour in range(2)]
    after = [before[-1] + 3 * HOUR]
    times = before + wrong + after
    kept = {times[position] for position in kept_by(policy, times)}
    truth = [before[-1] + HOUR, before[-1] + 2 * HOUR]
    assert modelled(policy, before + truth + after) - set(truth) <= kept
    assert len(kept) < 20


@pytest.mark.parametrize(
    ("text", "seconds"), [("2s", 2), ("5 min", 300), ("1H30m", 5400), ("1.5 days", 129600)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
