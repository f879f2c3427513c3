"""Making a mount point, and removing it again if the mount fails."""

import os
from contextlib import ExitStack, suppress


def make_folders(path: str, on_failure: ExitStack) -> None:
    """Make an absolute path's missing folders. Unwinding the stack removes those that are empty."""
    missing, folder = [], path
    while not os.path.lexists(folder):
        missing.append(folder)
        folder = os.path.dirname(folder)
    for folder in reversed(missing):
        on_failure.callback(remove_if_empty, folder)
    os.makedirs(path, exist_ok=True)


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)
