"""A few seconds of the soak."""

import pytest

from tests.soak.run import soak


@pytest.mark.sweep(sample=0)
def test_users_keep_what_they_were_promised_through_kills(mounted):
    counts = soak(mounted, seconds=8, seed=1, longest_round_seconds=4)
    assert counts["kills"] and counts["steps of Editor"]
