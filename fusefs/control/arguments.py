"""Checking what a client sent against the function that is to take it."""

import inspect
from collections.abc import Callable, Container, Mapping
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from fusefs.control.wire import malformed

_PLAIN_TYPES = (bool, int, str, bytes, NoneType)
_IDS = range((1 << 32) - 1)
# An argument has one meaning in every request that takes it.
_VALUES: dict[str, Container[Any]] = {
    "kind": ("snapshot", "branch"),
    "view": ("names", "stat", "patch"),
    "uid": _IDS,
    "gid": _IDS,
}


def check_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """The function's first parameter is its context, which no client gives."""
    try:
        inspect.signature(function).bind(None, **arguments)
    except TypeError:
        raise malformed("an argument is missing or unknown") from None
    types = get_type_hints(function)
    for name, value in arguments.items():
        is_typed = has_type(value, types.get(name))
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
