"""The settings that the catalog stores, as text by name. A new one needs a line in `SETTINGS`."""

import errno
from collections.abc import Callable, Mapping
from typing import NamedTuple

from fusefs.fs.records.limits import refuse
from fusefs.fs.records.policy import format_policy, parse_duration, parse_policy

OFF = "off"

_MAX_LENGTH = 255


class Setting(NamedTuple):
    default: str
    tidy: Callable[[str], str]  # From what a user wrote to what is stored. It refuses the rest.


def _tidy_interval(text: str) -> str:
    if text.strip().lower() in (OFF, "none", "no", "never", "false", "0"):
        return OFF
    parse_duration(text)
    return text.lower().replace(" ", "").strip()


SETTINGS = {
    "auto_snapshot": Setting(OFF, _tidy_interval),
    "keep": Setting("last:30,hourly:24,daily:7", lambda text: format_policy(parse_policy(text))),
}


def tidied(values: Mapping[str, str]) -> dict[str, str]:
    found = {}
    for given, text in values.items():
        name = given.strip().replace("-", "_")
        if name not in SETTINGS:
            choices = ", ".join(SETTINGS)
            raise refuse(errno.EINVAL, f"there is no setting '{given}': choose from {choices}")
        if len(text) > _MAX_LENGTH:
            raise refuse(errno.EINVAL, f"the value of {name} is too long: shorten it")
        found[name] = SETTINGS[name].tidy(text)
    return found
