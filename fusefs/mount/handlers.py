"""Turning a synchronous method into a pyfuse3 handler, and its exceptions into replies."""

import errno
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar, TypeVarTuple

from pyfuse3 import FUSEError

from fusefs.storage.errors import ImageError

_log = logging.getLogger(__name__)

Arguments = TypeVarTuple("Arguments")
Reply = TypeVar("Reply")

# The kernel fails a reply whose errno is larger, and its caller would wait for ever.
_ERRNO_LIMIT = 512


def handler(
    method: Callable[[*Arguments], Reply],
) -> Callable[[*Arguments], Coroutine[Any, Any, Reply]]:
    """Any exception but FUSEError would end pyfuse3's loop and leave the caller with no reply."""

    async def handle(*arguments: *Arguments) -> Reply:
        try:
            return method(*arguments)
        except Exception as error:
            raise refusal(method.__name__, error) from None

    functools.update_wrapper(handle, method)
    return handle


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


def followed_by(
    first: Callable[..., Awaitable[Reply]], second: Callable[[], Awaitable[None]]
) -> Callable[..., Awaitable[Reply]]:
    async def handle(*arguments: object) -> Reply:
        reply = await first(*arguments)
        await second()
        return reply

    return handle
