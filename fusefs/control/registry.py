"""Every request, by name. Its module is imported only by a process that may run it."""

import enum
import errno
import importlib
from collections.abc import Generator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from fusefs.control.steps import Context, Steps


class Access(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    WRITE_IF_POSSIBLE = enum.auto()


class Request(NamedTuple):
    """The function is named as the request is, and lies in this module of `requests`."""

    module: str
    access: Access


REQUESTS = {
    "info": Request("volume", Access.READ),
    "resize": Request("volume", Access.WRITE),
    "compact": Request("volume", Access.WRITE),
    "scrub": Request("scrub", Access.WRITE_IF_POSSIBLE),
    "list_trees": Request("trees", Access.READ),
    "create_snapshot": Request("trees", Access.WRITE),
    "create_branch": Request("trees", Access.WRITE),
    "delete_tree": Request("trees", Access.WRITE),
    "rollback": Request("trees", Access.WRITE),
    "promote": Request("trees", Access.WRITE),
    "diff": Request("diff", Access.READ),
    "clone": Request("clone", Access.WRITE),
    "import_tree": Request("transfer", Access.WRITE),
    "export_tree": Request("transfer", Access.READ),
    "list_folder": Request("browse", Access.READ),
    "read_file": Request("browse", Access.READ),
    "send": Request("stream", Access.READ),
    "receive": Request("stream", Access.WRITE),
}


def import_requests() -> None:
    """A daemon does this first, since the package may be replaced while it runs."""
    for request in REQUESTS.values():
        _module_of(request)


def _module_of(request: Request) -> ModuleType:
    return importlib.import_module(f"fusefs.control.requests.{request.module}")


def start(name: str, context: Context, arguments: Mapping[str, Any]) -> Steps[Any]:
    request = REQUESTS.get(name)
    if request is None:
        raise OSError(errno.ENOSYS, f"the daemon is too old for '{name}': mount the image again")
    volume = context.volume
    if request.access is Access.WRITE and volume.failure:
        raise OSError(errno.EROFS, f"the mount turned read-only ({volume.failure}): mount it again")
    if request.access is Access.WRITE and not volume.writable:
        raise OSError(errno.EROFS, "the image is mounted read-only: mount it for writing first")
    result = getattr(_module_of(request), name)(context, **arguments)
    if isinstance(result, Generator):
        result = yield from result
    return result
