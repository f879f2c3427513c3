"""Verifying an image that may be in use."""

from typing import Any

from fusefs.control.steps import Context, Steps, Turn
from fusefs.fs.check import check


def scrub(context: Context) -> Steps[dict[str, Any]]:
    yield Turn()
    report = yield from check(context.fs, heal=context.fs.writable)
    return report.to_json()
