"""Requests about the stored settings, and about pruning the automatic snapshots."""

import errno
from typing import TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.trees import delete_all
from fusefs.jobs import Steps, Turn


class ChangedSettings(TypedDict):
    pruned: list[bytes]
    is_upgraded: bool


@command(Access.READ)
def settings(context: Context) -> dict[str, str]:
    return context.fs.settings()


@command(Access.WRITE)
def change_settings(context: Context, values: dict[str, str]) -> Steps[ChangedSettings]:
    """A new policy is applied at once, but not to what a backup has gathered."""
    from fusefs.fs.history.retention import received_until_ns
    from fusefs.fs.records.settings import split_off_storing, tidied

    fs, old_version = context.fs, context.fs.store.header.version
    values = tidied(values)
    storing, _ = split_off_storing(fs.store.storing, values)
    if fs.store.needs_far_pages(storing):
        yield Turn()
        yield from fs.prepare_for(storing)
    fs.change_settings(values)
    pruned = prune_by_policy(context, received_until_ns(fs)) if "keep" in values else []
    return {"pruned": pruned, "is_upgraded": fs.store.header.version != old_version}


@command(Access.READ)
def plan_pruning(context: Context, keep: str | None, free_bytes: int | None) -> Steps[list[bytes]]:
    """With neither argument, the stored policy decides."""
    from fusefs.fs.history import retention

    fs, is_busy = context.fs, context.mount.is_busy
    if free_bytes is None:
        chosen = retention.expired(fs, retention.policy_of(fs, keep), is_busy)
    elif keep is None and free_bytes > 0:
        chosen = yield from retention.enough_to_free(fs, free_bytes, is_busy)
    else:
        raise OSError(errno.EINVAL, "give either a policy or a size above zero")
    return [record.name for record in chosen]


@command(Access.WRITE)
def prune(context: Context, keep: str | None, free_bytes: int | None) -> Steps[list[bytes]]:
    names = yield from plan_pruning(keep, free_bytes).steps(context)
    delete_all(context, "snapshot", names)
    if free_bytes is not None:  # Whoever asks for space is about to use it.
        while context.fs.maintain(idle=False):
            yield None
        context.fs.checkpoint()
    return names


def prune_by_policy(context: Context, after_ns: int | None = None) -> list[bytes]:
    from fusefs.fs.history import retention

    fs = context.fs
    expired = retention.expired(fs, retention.policy_of(fs), context.mount.is_busy, after_ns)
    names = [record.name for record in expired]
    delete_all(context, "snapshot", names)
    return names
