"""A model of what a retention policy keeps."""

from datetime import UTC, datetime

HOUR = 3600 * 10**9
START = 1_800_000_000 * 10**9
PERIODS = {
    "hourly": "%Y%m%d%H",
    "daily": "%Y%m%d",
    "weekly": "%G%V",
    "monthly": "%Y%m",
    "yearly": "%Y",
}


def modelled(policy, times):
    """What stays of all that were ever taken, by a clock that only goes forward."""
    kept = set(times[-max(1, policy.get("last", 0)) :])
    for rule, pattern in PERIODS.items():
        lasts = {datetime.fromtimestamp(t // 10**9, UTC).strftime(pattern): t for t in times}
        kept.update(sorted(lasts.values(), reverse=True)[: policy.get(rule, 0)])
        kept.update(times[:1] if len(lasts) < policy.get(rule, 0) else [])
    return kept
