"""Import and receive as operations, through the requests that the commands use."""

import functools
import io
import os
import stat
import tarfile
import tempfile

from fusefs.commands.transfer import import_tree
from fusefs.jobs import finish
from tests.commands.running import steps_on
from tests.model.determinism import deterministic
from tests.model.driver import Data, Driver
from tests.stream import streams

_FILES = {"small": Data("text", 100), "folder/large": Data("noise", 150_000, 7)}
_CHANGED_FILES = {"new": b"new", "folder/large": bytes(_FILES["folder/large"]) + b"more"}


class TransferDriver(Driver):
    def sync_tar(self, path, files=_CHANGED_FILES):
        self.import_tar(path, files, sync=True, delete=True)

    def import_tar(self, path, files=_FILES, **options):
        with tempfile.TemporaryFile() as file:
            file.write(_archive(files))
            file.seek(0)
            request = import_tree(path, False, b"tar", None, os.geteuid(), os.getegid(), **options)
            finish(steps_on(self.volume, request, [file.fileno()]))

    def receive(self, name, checkpoints=False):
        """A checkpoint between its steps, as a mount may take, stores the unfinished draft."""
        data = stream_of(name)
        between = self.volume.checkpoint if checkpoints else lambda: None
        streams.receive(self.volume, data, len(data) // 2 + 1, between)


def _archive(files):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(bytes(data))
            archive.addfile(member, io.BytesIO(bytes(data)))
    return output.getvalue()


@functools.cache
def stream_of(name):
    """The snapshot "first" whole, or "second" as the difference from it."""
    with deterministic("sender"):
        sender = streams.new_driver()
        sender.make(b"", b"folder", stat.S_IFDIR | 0o755)
        for path, data in _FILES.items():
            sender.create(b"", path.encode())
            sender.write(b"", path.encode(), 0, data)
        sender.fork(b"", b"@first")
        sender.rename(b"", b"folder", b"moved")
        sender.write(b"", b"moved/large", 70_000, Data("noise", 3000))
        sender.fork(b"", b"@second")
        return streams.send(sender.volume, name, b"first" if name == b"second" else None)
