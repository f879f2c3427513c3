"""Making an image in order to fill it, and unmaking it if that fails."""

import contextlib
import os

from fusefs.control.images.opening import make_image, open_io
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.records.catalog import Kind
from fusefs.passphrase import PassphraseSource
from fusefs.storage import Settings
from fusefs.storage.location import Undo, is_remote


def new_image(
    image: str,
    settings: Settings,
    passphrase: PassphraseSource | None,
    *,
    max_bytes: int | None = None,
    force: bool = False,
) -> contextlib.ExitStack:
    """Make the image. Leaving the stack by an exception unmakes it, unless it has been used."""
    is_new_file = not is_remote(image) and not os.path.lexists(image)
    undo = make_image(image, settings, passphrase=passphrase, max_bytes=max_bytes, force=force)

    def on_exit(error_type: type[BaseException] | None, *_: object) -> None:
        if error_type:
            with contextlib.suppress(OSError):  # The first failure is the one to report.
                _unmake_if_unused(image, passphrase, is_new_file, undo)

    stack = contextlib.ExitStack()
    stack.push(on_exit)
    return stack


def _unmake_if_unused(
    image: str, passphrase: PassphraseSource | None, is_new_file: bool, undo: Undo
) -> None:
    """Another command may have found the new image. The lock keeps any more away."""
    io = open_io(image, writable=not is_new_file, wait=0, alone=True)
    with FileSystem.open(io, passphrase=passphrase) as fs:
        trees = [*snapshots.records(fs, Kind.SNAPSHOT), *snapshots.records(fs, Kind.BRANCH)]
        if trees or not snapshots.is_as_made(fs.main):
            return
        if is_new_file:
            undo(io)
        else:
            fs.interrupt()  # So that closing writes nothing.
            io.resize(0)
            io.sync()
    if is_remote(image):
        undo(io)
