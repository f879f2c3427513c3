"""Every request, by name. Its module is imported only by a process that may run it."""

import enum
import errno
import importlib
from collections.abc import Generator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from fusefs.control.steps import Context, Steps
from fusefs.control.wire import malformed


class Access(enum.Enum):
    READ = enum.auto()
    WRITE = enum.auto()
    WRITE_IF_POSSIBLE = enum.auto()


class Request(NamedTuple):
    """The function is named as the request is, and lies in this module of `requests`."""

    module: str
    access: Access
    file_count: int | None = None  # Of the descriptors that it needs.


REQUESTS = {
    "info": Request("image", Access.READ),
    "resize": Request("image", Access.WRITE),
    "compact": Request("image", Access.WRITE),
    "rewrite": Request("image", Access.WRITE),
    "upgrade": Request("image", Access.WRITE),
    "remount": Request("remount", Access.READ),
    "scrub": Request("scrub", Access.WRITE_IF_POSSIBLE),
    "scrub_for_wants": Request("scrub", Access.WRITE),
    "lend": Request("scrub", Access.READ),
    "mend": Request("scrub", Access.WRITE),
    "warm": Request("warm", Access.READ),
    "list_trees": Request("trees", Access.READ),
    "create_snapshot": Request("trees", Access.WRITE),
    "create_branch": Request("trees", Access.WRITE),
    "delete_tree": Request("trees", Access.WRITE),
    "delete_trees": Request("trees", Access.WRITE),
    "list_sizes": Request("trees", Access.WRITE_IF_POSSIBLE),
    "take_snapshot": Request("trees", Access.WRITE),
    "rename_snapshot": Request("trees", Access.WRITE),
    "settings": Request("retention", Access.READ),
    "change_settings": Request("retention", Access.WRITE),
    "plan_pruning": Request("retention", Access.READ),
    "prune": Request("retention", Access.WRITE),
    "log": Request("history", Access.READ),
    "restore": Request("history", Access.WRITE),
    "rollback": Request("trees", Access.WRITE),
    "rollback_branch": Request("trees", Access.WRITE),
    "promote": Request("trees", Access.WRITE),
    "diff": Request("diff", Access.READ),
    "review": Request("diff", Access.READ),
    "clone": Request("clone", Access.WRITE),
    "import_tree": Request("transfer", Access.WRITE, file_count=1),
    "export_tree": Request("transfer", Access.READ),
    "list_folder": Request("browse", Access.READ),
    "read_file": Request("browse", Access.READ),
    "send": Request("stream", Access.READ),
    "receive": Request("stream", Access.WRITE),
    "send_all": Request("stream", Access.READ),
    "receive_all": Request("stream", Access.WRITE),
    "mirror_folder": Request("trial", Access.WRITE, file_count=1),
    "copy_paths": Request("trial", Access.WRITE),
    "has_changes": Request("trial", Access.READ),
    "summarize_changes": Request("trial", Access.READ),
    "merge_scope": Request("trial", Access.READ),
    "plan_merge": Request("trial", Access.READ),
    "export_files": Request("trial", Access.READ),
}


def import_requests() -> None:
    """A daemon does this first, since the package may be replaced while it runs."""
    for request in REQUESTS.values():
        _module_of(request)


def _module_of(request: Request) -> ModuleType:
    return importlib.import_module(f"fusefs.control.requests.{request.module}")


def check(message: Any, file_count: int) -> None:
    """Refuse what came over a socket, unless it is a call that `start` can make or refuse."""
    from fusefs.control.arguments import check_arguments  # Slow to import, and only daemons call.

    fields = message if isinstance(message, dict) else {}
    name, arguments = fields.get("name"), fields.get("arguments")
    if not (isinstance(name, str) and name.isidentifier() and isinstance(arguments, dict)):
        raise malformed("it is no request")
    if request := REQUESTS.get(name):
        check_arguments(getattr(_module_of(request), name), arguments)
        if request.file_count not in (None, file_count):
            raise malformed("it comes with the wrong number of files")


def start(name: str, context: Context, arguments: Mapping[str, Any]) -> Steps[Any]:
    request = REQUESTS.get(name)
    if request is None:
        raise OSError(errno.ENOSYS, f"the daemon is too old for '{name}': mount the image again")
    fs = context.fs
    if request.access is Access.WRITE and fs.failure:
        raise OSError(errno.EROFS, f"the mount turned read-only ({fs.failure}): mount it again")
    if request.access is Access.WRITE and not fs.writable:
        raise OSError(errno.EROFS, "the image is mounted read-only: mount it for writing first")
    result = getattr(_module_of(request), name)(context, **arguments)
    if isinstance(result, Generator):
        result = yield from result
    return result
