"""Turning a synchronous method into a pyfuse3 handler, and its exceptions into replies."""

import errno
import functools
import logging
from collections.abc import Callable
from types import MethodType
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast

from pyfuse3 import FUSEError

from fusefs.storage.errors import ImageError

_log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")
Reply = TypeVar("Reply", covariant=True)

# The kernel fails a reply whose errno is larger, and its caller would wait for ever.
_ERRNO_LIMIT = 512


class Handler(Protocol[Arguments, Reply]):
    """A coroutine method for pyfuse3, behind which `synchronous` finds the method as written."""

    @property
    def __wrapped__(self) -> Callable[Concatenate[Any, Arguments], Reply]: ...


def handler(method: Callable[Concatenate[Any, Arguments], Reply]) -> Handler[Arguments, Reply]:
    """Any exception but FUSEError would end pyfuse3's loop and leave the caller with no reply."""
    return _handler(method, None)


class handler_replying:
    """The same, for a method whose result must be put in pyfuse3's form."""

    def __init__(self, convert: Callable[[Any], object]) -> None:
        self._convert = convert

    def __call__(
        self, method: Callable[Concatenate[Any, Arguments], Reply]
    ) -> Handler[Arguments, Reply]:
        return _handler(method, self._convert)


def _handler(
    method: Callable[Concatenate[Any, Arguments], Reply], convert: Callable[[Any], object] | None
) -> Handler[Arguments, Reply]:
    call: Callable[..., object] = method

    async def handle(*arguments: object) -> object:
        try:
            return convert(call(*arguments)) if convert else call(*arguments)
        except Exception as error:
            raise refusal(method.__name__, error) from None

    return cast("Handler[Arguments, Reply]", functools.update_wrapper(handle, method))


def synchronous(bound: Handler[Arguments, Reply]) -> Callable[Arguments, Reply]:
    return MethodType(bound.__wrapped__, cast(MethodType, bound).__self__)


def refusal(request: str, error: Exception) -> FUSEError:
    """Keep apart the caller's error, damage or a failing disk, and a bug of ours."""
    if isinstance(error, FUSEError):
        return FUSEError(error.errno)
    if not isinstance(error, OSError):
        _log.error("%s failed, which is a bug in fusefs", request, exc_info=error)
        return FUSEError(errno.EIO)
    # ENOSYS would make the kernel stop sending this request, and report success for fsync.
    if error.errno in (None, errno.EIO, errno.ENOSYS) or not 0 < error.errno < _ERRNO_LIMIT:
        _log.error("%s: %s", request, error)
        return FUSEError(errno.EIO)
    if isinstance(error, ImageError):  # The caller gets only a number, such as ETIMEDOUT.
        _log.error("%s: %s", request, error)
    return FUSEError(error.errno)
