"""A few seconds of the soak."""

from tests.soak.run import soak


def test_users_keep_what_they_were_promised_through_kills(mounted):
    counts = soak(mounted, seconds=8, seed=1, longest_round_seconds=4)
    assert counts["kills"] and counts["steps of Editor"]
