"""Comparing two trees, while the mount goes on changing them."""

from typing import TYPE_CHECKING

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Steps

if TYPE_CHECKING:
    from fusefs.fs.history.review import ChangeFacts, Review


@command(Access.READ)
def diff(context: Context, old: bytes, new: bytes | None) -> "Steps[list[ChangeFacts]]":
    from fusefs.fs.history import review as reviewing

    yield Mappings()
    return (yield from reviewing.diff(context.fs, old, new))


@command(Access.READ)
def review(
    context: Context,
    old: bytes,
    new: bytes | None,
    paths: list[bytes],
    excludes: list[bytes],
    view: str,
) -> "Steps[Review]":
    from fusefs.fs.history import review as reviewing

    yield Mappings()
    return (yield from reviewing.review(context.fs, old, new, paths, excludes, view))
