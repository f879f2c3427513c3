"""The daemon's end: turning what a client sent into a Request, or refusing it."""

import errno
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Container, Mapping
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from fusefs.commands.command import COMMANDS, Access, Request
from fusefs.failures import malformed
from fusefs.fs.file_system import FileSystem

# The commands, and all that they import only as they run.
_PACKAGES = ("commands", "fs", "stream", "transfer")
_PLAIN_TYPES = (bool, int, str, bytes, NoneType)
_IDS = range((1 << 32) - 1)
# An argument has one meaning in every request that takes it.
_VALUES: dict[str, Container[Any]] = {
    "kind": ("snapshot", "branch"),
    "view": ("names", "stat", "patch"),
    "uid": _IDS,
    "gid": _IDS,
}


def load_commands() -> None:
    """A daemon does this first, since the package may be replaced while it runs."""
    for name in _PACKAGES:
        package = importlib.import_module(f"fusefs.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)


def accept(message: Any, file_count: int, fs: FileSystem) -> Request[Any]:
    fields = message if isinstance(message, dict) else {}
    name, arguments = fields.get("name"), fields.get("arguments")
    if not (isinstance(name, str) and name.isidentifier() and isinstance(arguments, dict)):
        raise malformed("it is no request")
    command = COMMANDS.get(name)
    if command is None:
        raise OSError(errno.ENOSYS, f"the daemon is too old for '{name}': mount the image again")
    _check_arguments(command.function, arguments)
    if command.needs.file_count not in (None, file_count):
        raise malformed("it comes with the wrong number of files")
    if command.needs.access is Access.WRITE and fs.failure:
        raise OSError(errno.EROFS, f"the mount turned read-only ({fs.failure}): mount it again")
    if command.needs.access is Access.WRITE and not fs.writable:
        raise OSError(errno.EROFS, "the image is mounted read-only: mount it for writing first")
    return Request(command, arguments)


def _check_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """The function's first parameter is its context, which no client gives."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, **arguments)
    except TypeError:
        raise malformed("an argument is missing or unknown") from None
    for name, value in arguments.items():
        is_typed = has_type(value, signature.parameters[name].annotation)
        if not is_typed or (name in _VALUES and value not in _VALUES[name]):
            raise malformed(f"'{name}' has an impossible value")


def has_type(value: Any, wanted: Any) -> bool:
    """A tuple arrives as a list. A type that JSON cannot tell allows anything."""
    origin, parts = get_origin(wanted), get_args(wanted)
    if origin is UnionType:
        return any(has_type(value, part) for part in parts)
    if origin is dict:
        return type(value) is dict and all(has_type(item, parts[1]) for item in value.values())
    if origin is list or (origin is tuple and parts[-1] is ...):
        return type(value) is list and all(has_type(item, parts[0]) for item in value)
    if origin is tuple:
        return type(value) is list and len(value) == len(parts) and all(map(has_type, value, parts))
    return wanted not in _PLAIN_TYPES or type(value) is wanted
