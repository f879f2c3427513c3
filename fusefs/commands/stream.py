"""Sending and receiving a stream's records. The client deals with frames and passphrases."""

import errno
from typing import TYPE_CHECKING, NotRequired, TypedDict

from fusefs.commands.command import Access, command
from fusefs.commands.context import Context
from fusefs.jobs import Mappings, Output, Steps

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem


class Receipt(TypedDict):
    name: bytes
    moved_main: bool
    warnings: NotRequired[list[str]]  # Not from the first release.


@command(Access.READ)
def send(context: Context, snapshot: bytes, since: bytes | None) -> Steps[None]:
    """The first output describes the image, which tells the client how to wrap the rest."""
    from fusefs.stream import sender

    fs = context.fs
    tree = sender.open_snapshot(fs, snapshot)
    base = None if since is None else sender.open_snapshot(fs, since)
    with fs.using(tree, base):
        yield _header(fs)
        yield from sender.send(fs, tree, base)


@command(Access.READ)
def send_all(context: Context, since: bytes | None) -> Steps[None]:
    """For released clients, whose streams cannot say that they carry bases."""
    from fusefs.stream import history_sender, sender

    yield Mappings()
    fs = context.fs
    base = None if since is None else sender.open_snapshot(fs, since)
    yield _header(fs)
    yield from history_sender.send_all(fs, base, with_bases=False)


@command(Access.READ)
def send_history(context: Context, since: bytes | None) -> Steps[None]:
    """`send_all` with the branches' bases. One more output comes first, to say if there are any."""
    from fusefs.stream import history_sender, sender

    yield Mappings()
    fs = context.fs
    base = None if since is None else sender.open_snapshot(fs, since)
    has_bases = bool(history_sender.bases_by_line(fs))
    yield Output(bytes([has_bases]))
    yield _header(fs)
    yield from history_sender.send_all(fs, base, has_bases)


def _header(fs: "FileSystem") -> Output:
    from fusefs.storage.sealing import describe_sender

    return Output(describe_sender(fs.store.header, fs.store.storing))


@command(Access.WRITE)
def receive_all(context: Context, keep_secret: bool) -> Steps[list[str]]:
    """It outputs the name of each snapshot that is here for good, and returns warnings."""
    from fusefs.stream import history_receiver

    fs = context.fs
    _check_secrecy(fs, keep_secret)
    warnings = yield from history_receiver.receive_all(fs, context.mount)
    fs.commit()
    return warnings


@command(Access.WRITE)
def receive(context: Context, keep_secret: bool) -> Steps[Receipt]:
    from fusefs.stream import receiver

    _check_secrecy(context.fs, keep_secret)
    name, moved_main, warnings = yield from receiver.receive(context.fs, context.mount)
    context.fs.commit()
    return {"name": name, "moved_main": moved_main, "warnings": warnings}


def _check_secrecy(fs: "FileSystem", keep_secret: bool) -> None:
    if keep_secret and not fs.store.header.encrypted:
        raise OSError(
            errno.EPERM,
            "the stream is encrypted and the image is not: choose another, or add --plaintext",
        )
