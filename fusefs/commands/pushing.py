"""The requests of a push and of a pull. `control/pushing.py` carries them between the two images.

A ticket is the fork's name and identity, the slot that it asks for, and the UUID of its base.
"""

import errno
import os
from contextlib import suppress
from typing import TYPE_CHECKING, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.commands.merging import MergeFacts, facts_of, list_unsettled, settled_by_lines
from fusefs.commands.trees import delete_all
from fusefs.jobs import Mappings, Steps, Turn

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem
    from fusefs.fs.history import pushing

Ticket = tuple[bytes, bytes, int, bytes]


class Standing(TypedDict):
    """Where a fork's origin is, and what to ask of it next."""

    location: bytes
    master_key: str
    is_attached: bool
    ticket: Ticket


class Begun(Standing):
    uuid: bytes | None  # Of the state to send, if there is any.
    unsettled: MergeFacts | None
    warnings: list[str]


class Answer(TypedDict):
    slot: int  # The fork's last, which is durable by the time that this arrives.
    held: list[bytes]  # The UUIDs of its states.
    merged: MergeFacts | None  # None if the request was out of step, and so did nothing.


@command(Access.WRITE, about_image=True)
def describe_fork(context: Context) -> Standing:
    """For one that is about to be written to, so a fork that cannot be is refused at once."""
    from fusefs.fs.history import pulling

    origin, twin = pulling.origin_of(context.fs), pulling.twin(context.fs)
    if origin.is_in_the_way:
        origin.release()
    return {
        "location": os.fsencode(origin.location()),
        "master_key": str(origin.passphrase()),
        "is_attached": origin.is_attached,
        "ticket": (origin.name, origin.identity, twin.source_id + 1, twin.uuid),
    }


@command(Access.READ, about_image=True)
def list_unmerged(context: Context) -> Steps[list[bytes]]:
    from fusefs.fs.history import pulling

    yield Mappings()
    return (yield from pulling.unmerged_branches(context.fs))


@command(Access.READ, about_image=True)
def has_base(context: Context, name: bytes, identity: bytes, base_uuid: bytes) -> bool:
    """Whether the origin agrees on the state that a fork last pushed or pulled."""
    from fusefs.fs.history import pushing

    return base_uuid in pushing.Ticket(name, identity, 0, base_uuid).states(context.fs)


@command(Access.READ, about_image=True)
def is_in_step(context: Context, ticket: Ticket) -> bool:
    """It agrees on that state, and has not been rolled back since."""
    from fusefs.fs.history import doubts, pushing

    fs, fork = context.fs, pushing.Ticket(*ticket)
    state = fork.states(fs).get(fork.base_uuid)
    return bool(state and not doubts.resets_since(fs, fs.main.record, state.created_ns))


@command(Access.WRITE, about_image=True)
def begin_push(context: Context, is_forced: bool) -> Steps[Begun]:
    from fusefs.fs.history import doubts, pulling

    yield Mappings()
    if paths := (yield from pulling.unsettled(context.fs)):
        facts = MergeFacts(changes=[], conflicts=list_unsettled(paths), snapshot=None, warnings=[])
        standing = yield from describe_fork().steps(context)
        return Begun(**standing, uuid=None, unsettled=facts, warnings=[])
    standing = yield from describe_fork().steps(context)
    state = pulling.begin_push(context.fs, is_forced=is_forced)
    warnings = doubts.of_push(context.fs, pulling.twin(context.fs), context.mount) if state else []
    return Begun(**standing, uuid=state and state.uuid, unsettled=None, warnings=warnings)


@command(Access.READ, about_image=True)
def send_push(context: Context, uuid: bytes) -> Steps[None]:
    from fusefs.fs.history import pulling
    from fusefs.stream import deltas

    fs = context.fs
    twin, state = pulling.twin(fs), pulling.pending(fs, uuid)
    if not state or state.spare != twin.uuid:
        raise pulling.overtaken()
    yield from deltas.send(fs, twin, state)
    if fs.origin and fs.origin.is_in_the_way:
        fs.origin.release()


@command(Access.WRITE, about_image=True)
def withdraw_push(context: Context, uuid: bytes) -> None:
    from fusefs.fs.history import pulling

    pulling.withdraw(context.fs, uuid)


@command(Access.WRITE, about_image=True)
def learn_slot(context: Context, slot: int, held: list[bytes]) -> bool:
    """True if a push has landed that the fork had not yet heard of."""
    from fusefs.fs.history import pulling

    if not 0 <= slot < 1 << 48:
        raise OSError(errno.EINVAL, "the origin gave an impossible slot: run `fusefs fsck` on it")
    return pulling.learn(context.fs, slot, held)


@command(Access.WRITE, about_image=True)
def take_pull(context: Context, ticket: Ticket, uuid: bytes, is_plan: bool) -> Steps[MergeFacts]:
    from fusefs.fs.history import pulling
    from fusefs.stream import deltas

    fs = context.fs
    twin = pulling.twin(fs)
    *_, slot, base_uuid = ticket
    if twin.uuid != base_uuid or (twin.source_id != slot and pulling.origin_of(fs).is_attached):
        raise pulling.overtaken()
    with deltas.draft_of(fs, twin) as draft:
        yield from deltas.build(fs, draft, uuid)
        pull = pulling.Pull(fs, draft.files, fs.main, start=twin, uuid=uuid)
        merged = yield from (pull.preview() if is_plan else pull.run(context.mount))
    return (yield from facts_of(merged, "the fork", "the origin"))


@command(Access.WRITE, about_image=True)
def take_push(
    context: Context,
    ticket: Ticket,
    uuid: bytes,
    branch: bytes | None,
    merges_lines: bool,
    is_plan: bool,
) -> Steps[Answer]:
    from dataclasses import replace

    from fusefs.fs.batch.tree import FileTree
    from fusefs.fs.history import lazy, pushing, snapshots
    from fusefs.fs.records.catalog import Kind
    from fusefs.stream import deltas

    fs, fork, facts = context.fs, pushing.Ticket(*ticket), None
    if branch is not None:
        snapshots.check_name(Kind.BRANCH, branch)
    with suppress(pushing.OutOfStepError), deltas.draft_of(fs, fork.base(fs)) as draft:
        yield from deltas.build(fs, draft, uuid)
        yield Turn()
        target = fs.main if branch is None else fs.tree(Kind.BRANCH, branch)
        is_new = target is None
        if target is None:
            base = fork.base(fs)
            target = (
                FileTree(fs.batch, base) if is_plan else pushing.add_branch(fs, branch or b"", base)
            )
        lazy.require_whole(fs, target)
        push = pushing.Push(
            fs, draft.files, target, ticket=fork, uuid=uuid, merges_lines=merges_lines
        )
        merged = yield from (push.preview() if is_plan else push.run(context.mount))
        we = "the origin" if branch is None else f"branch '{os.fsdecode(branch)}'"
        facts = yield from facts_of(merged, we, "the fork")
        if facts["conflicts"] and not merges_lines:
            remaining = (yield from replace(push, merges_lines=True).preview()).plan.conflicts
            settled = set(settled_by_lines(merged.plan.conflicts, remaining))
            for conflict in facts["conflicts"]:
                conflict["mergeable"] = conflict["path"] in settled
        facts["warnings"] += [f"the origin had no {we}, so this makes it"] * is_new
        if facts["snapshot"]:
            _prune_after_push(context)
    return (yield from _answer(fs, fork, facts))


@command(Access.WRITE, about_image=True)
def offer_pull(context: Context, ticket: Ticket, uuid: bytes) -> Steps[Answer]:
    from fusefs.fs.history import pushing

    yield Mappings()
    fork = pushing.Ticket(*ticket)
    if len(uuid) != 16:
        raise OSError(errno.EINVAL, "a state's UUID has 16 bytes")
    with suppress(pushing.OutOfStepError):
        pushing.offer(context.fs, fork, uuid)
    return (yield from _answer(context.fs, fork, None))


@command(Access.READ, about_image=True)
def send_pull(context: Context, ticket: Ticket, uuid: bytes) -> Steps[None]:
    from fusefs.fs.history import pulling, pushing
    from fusefs.stream import deltas

    fork = pushing.Ticket(*ticket)
    states = fork.states(context.fs)
    if not states.keys() >= {fork.base_uuid, uuid}:
        raise pulling.overtaken()
    yield from deltas.send(context.fs, states[fork.base_uuid], states[uuid])


@command(Access.READ, about_image=True)
def send_main(context: Context, base_uuid: bytes, uuid: bytes) -> Steps[None]:
    """For a fork that is not attached: all that has changed since the snapshot that it rests on."""
    from fusefs.stream import deltas, receiver

    yield Mappings()
    fs = context.fs
    if not (base := receiver.find_snapshot(fs, base_uuid)):
        raise OSError(errno.ENOENT, "the snapshot that the fork needs is gone: make a new fork")
    fs.flush()
    yield from deltas.send(fs, base.record, fs.main.record._replace(name=b"main", uuid=uuid))


def _prune_after_push(context: Context) -> None:
    """An origin that is never mounted has no timer to do it."""
    from fusefs.fs.history import retention

    fs = context.fs
    with suppress(OSError):  # The push has landed, and the next one tries again.
        policy, after_ns = retention.policy_of(fs), retention.received_until_ns(fs)
        expired = retention.expired(fs, policy, context.mount.is_busy, after_ns)
        delete_all(context, "snapshot", [it.name for it in expired if retention.is_of_push(it)])


def _answer(fs: "FileSystem", fork: "pushing.Ticket", merged: MergeFacts | None) -> Steps[Answer]:
    """The fork will act on it, so it must not tell of a slot that a power cut could undo."""
    yield None  # A daemon commits here, with the mount going on.
    guest = fork.fork(fs).source_id
    fs.store.guests.sync(guest, fs.sync)
    return {"slot": fs.store.guests.last_slot(guest), "held": [*fork.states(fs)], "merged": merged}
