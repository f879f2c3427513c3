"""Sending and receiving a stream's records. The client deals with frames and passphrases."""

import errno
from contextlib import closing
from typing import Any

from fusefs.control.steps import Context, Input, Output, Steps
from fusefs.stream import receiver, sender
from fusefs.stream.draft import Received
from fusefs.stream.frames import MAX_FRAME_BYTES


def send(context: Context, snapshot: bytes, since: bytes | None) -> Steps[None]:
    """The first output is the image's header, which tells the client how to wrap the rest."""
    fs = context.fs
    tree = sender.open_snapshot(fs, snapshot)
    base = None if since is None else sender.open_snapshot(fs, since)
    with fs.using(tree, base), closing(sender.send(fs, tree, base)) as steps:
        yield Output(fs.store.header.encode())
        for step in steps:
            yield Output(step) if isinstance(step, bytes) else step


def receive(context: Context, keep_secret: bool) -> Steps[dict[str, Any]]:
    fs = context.fs
    if keep_secret and not fs.store.header.encrypted:
        raise OSError(
            errno.EPERM,
            "the stream is encrypted and the image is not: choose another, or add --plaintext",
        )
    received = yield from _build(context)
    old = received.old_main
    warnings = context.mount.replaced(fs.main, old, ()) if old else []
    fs.commit()
    return {"name": received.name, "moved_main": old is not None, "warnings": warnings}


def _build(context: Context) -> Steps[Received]:
    fs, mount = context.fs, context.mount
    with closing(receiver.receive(fs, may_move_main=lambda: not mount.is_in_use(fs.main))) as steps:
        reply = None
        while True:
            try:
                step = steps.send(reply)
            except StopIteration as stop:
                received: Received = stop.value
                return received
            reply = yield Input(MAX_FRAME_BYTES) if step is None else step
