"""Holding a stream in a temporary file, outside every mount."""

import errno
import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from typing import IO

from fusefs.host import mount_table


def lies_in_a_mount(file: int | str) -> bool:
    """In any image's, since that image may itself lie in the mount that matters."""
    entries = mount_table.of_device(mount_table.device_of(os.stat(file)))
    return any(entry.is_fusefs for entry in entries)


def spool(chunks: Iterable[bytes]) -> IO[bytes]:
    """Save a stream in a private file with no name, and return that, ready to be read."""
    folder = spool_folder()
    with ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile(dir=folder))
        for chunk in chunks:
            try:
                file.write(chunk)
                file.flush()
            except OSError as error:
                remedy = f"cannot hold a copy ({error.strerror}): set TMPDIR to a larger folder"
                with suppress(OSError):
                    file.close()
                raise OSError(error.errno, remedy, folder) from None
        file.seek(0)
        on_failure.pop_all()
    return file


def spool_folder() -> str:
    """/var/tmp comes before /tmp, which is often memory."""
    for folder in (os.environ.get("TMPDIR"), "/var/tmp", "/tmp"):
        if folder and os.access(folder, os.W_OK | os.X_OK) and not lies_in_a_mount(folder):
            return folder
    raise OSError(errno.ENOENT, "there is no temporary folder outside the mount: set TMPDIR")
