"""Durations and retention policies as people write them, and what a policy keeps."""

import errno
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import date

from fusefs.fs.records.limits import refuse

# How many to keep by each rule. No rules at all keep everything.
Policy = Mapping[str, int]

KEEP_ALL = "all"

_HOUR_NS = 3600 * 10**9
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_PART = re.compile(
    r"(\d{1,9}(?:\.\d{1,9})?) ?(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?"
    r"|d(?:ays?)?|w(?:eeks?)?) ?",
    re.ASCII,
)
_RULE = re.compile(r" *([a-z]+) *[:=] *(\d{1,9}) *", re.ASCII)


def _month(time_ns: int) -> int:
    day = date.fromordinal(_EPOCH_DAY + time_ns // (24 * _HOUR_NS))
    return 12 * day.year + day.month


# The period that a time lies in. They are of UTC, which no change of time zone can move.
_PERIODS: dict[str, Callable[[int], int]] = {
    "hourly": lambda time_ns: time_ns // _HOUR_NS,
    "daily": lambda time_ns: time_ns // (24 * _HOUR_NS),
    "weekly": lambda time_ns: (time_ns // (24 * _HOUR_NS) + 3) // 7,  # From Monday.
    "monthly": _month,
    "yearly": lambda time_ns: (_month(time_ns) - 1) // 12,
}


def parse_duration(text: str) -> float:
    """The seconds in `2s`, `5m` or `1h30m`."""
    words = text.strip().lower()
    seconds = sum(float(count) * _UNIT_SECONDS[unit[0]] for count, unit in _PART.findall(words))
    if _PART.sub("", words) or seconds < 1:
        raise refuse(
            errno.EINVAL,
            f"'{text}' is not a duration of a second or more: write it like 30s, 5m or 1h, or off",
        )
    return seconds


def parse_policy(text: str) -> Policy:
    if text.strip().lower() == KEEP_ALL:
        return {}
    parts = text.lower().split(",")
    policy = {found[1]: int(found[2]) for part in parts if (found := _RULE.fullmatch(part))}
    if len(policy) < len(parts) or policy.keys() - {"last", *_PERIODS} or not any(policy.values()):
        raise refuse(
            errno.EINVAL,
            f"'{text}' is not a policy that keeps something: write it like "
            "last:30,hourly:24,daily:7 (also weekly, monthly and yearly, each once), or all",
        )
    return policy


def format_policy(policy: Policy) -> str:
    return ",".join(f"{rule}:{count}" for rule, count in policy.items()) or KEEP_ALL


def kept_by(policy: Policy, times_ns: Sequence[int]) -> set[int]:
    """Which of these snapshots stay. They are in the order of their making, whatever their times.

    A rule keeps the last snapshot of so many periods that have one, so the present time plays no
    part. A period that is out of order came from a clock that jumped, and is kept uncounted.
    A rule that has places left keeps the oldest too.
    """
    positions = range(len(times_ns))[::-1]
    if not policy:
        return set(positions)
    kept = set(positions[: max(1, policy.get("last", 0))])
    for rule, period_of in _PERIODS.items():
        left, previous, earliest = policy.get(rule, 0), None, None
        for position in positions:
            if not left:
                break
            period = period_of(times_ns[position])
            if period != previous:
                kept.add(position)
            if earliest is None or period < earliest:
                left, earliest = left - 1, period
            previous = period
        if left:
            kept.update(positions[-1:])
    return kept
