"""Comparing two trees, while the mount goes on changing them."""

from typing import Any

from fusefs.control.steps import Context, Mappings, Steps
from fusefs.fs.history.diff import diff_by_name


def diff(context: Context, old: bytes, new: bytes | None) -> Steps[list[dict[str, Any]]]:
    yield Mappings()
    changes = yield from diff_by_name(context.fs, old, new)
    return [change._asdict() for change in changes]
