"""The host's files by their paths: making folders, and replacing a file for good."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from fusefs.host import portable


def home() -> str:
    return os.path.realpath(os.path.expanduser("~"))


def state_home() -> str:
    """Where the user's state for fusefs lies. It is relative only if the user has no home."""
    state = os.environ.get("XDG_STATE_HOME", "")
    if not os.path.isabs(state):
        state = os.path.expanduser("~/.local/state")
    return os.path.join(state, "fusefs")


def nearest(path: str, exists: Callable[[str], object] = os.path.lexists) -> tuple[str, list[str]]:
    """The first that exists of a path and those above it, and the missing ones from there down."""
    missing = []
    while path and not exists(path):
        missing.append(path)
        path = os.path.dirname(path)
    return path or ".", missing[::-1]


def make_folders(path: str, on_failure: ExitStack) -> None:
    """Make an absolute path's missing folders. Unwinding the stack removes those that are empty."""
    for folder in nearest(path)[1]:
        on_failure.callback(remove_if_empty, folder)
    os.makedirs(path, exist_ok=True)


def remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)


def sync(path: str) -> None:
    """A file's data, or a folder's names."""
    try:
        file = os.open(path, os.O_RDONLY)
    except PermissionError:  # It may be written but not read.
        os.sync()
        return
    try:
        os.fsync(file)
    except OSError as error:
        # Some file systems have no such call for a folder.
        if error.errno not in portable.UNSUPPORTED or not os.path.isdir(file):
            raise
    finally:
        os.close(file)


def sync_name(path: str) -> None:
    """Make it durable that the name has come or gone."""
    sync(os.path.dirname(path) or ".")


@contextmanager
def replacing(path: str, draft: str) -> Iterator[None]:
    """The block makes `draft` whole and durable. It then takes the path, or on failure it goes."""
    try:
        yield
        os.rename(draft, path)
        sync_name(path)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and (
            error.filename in (None, draft) or isinstance(error.filename, int)
        ):
            error.filename = path
        raise
